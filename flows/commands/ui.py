"""`mdp-order ui`: the MLflow UI on this workspace."""

import argparse
import time
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from orderlib.errors import InputError
from orderlib.flows.execution.terminal import show, tell

if TYPE_CHECKING:
    from orderlib.flows.servers.launch import Server
    from orderlib.tasks.workspace.folder import Workspace

HIGHEST_PORT = 65535


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        type=int,
        metavar="N",
        help="The port. The default is the one used last time, or 5000, or a free one if that is taken.",
    )
    parser.add_argument("--prefect", action="store_true", help="Start the Prefect UI too.")


def run(args: argparse.Namespace) -> int:
    from orderlib.flows.servers.launch import prefect_server
    from orderlib.flows.servers.tokens import with_token
    from orderlib.tasks.workspace.folder import Workspace

    if args.port is not None and not 0 <= args.port <= HIGHEST_PORT:
        raise InputError(f"--port {args.port} is not a port. Give a number up to {HIGHEST_PORT}.")
    workspace = Workspace.open()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        servers = open_mlflow(workspace, stack, args.port)
        if args.prefect:
            servers.append(stack.enter_context(prefect_server(workspace, with_ui=True)))
            show(f"Prefect        {with_token(servers[-1].url)}")
        if servers:
            tell("Press Ctrl-C to stop.")
        while servers:
            time.sleep(1)
            for server in servers:
                server.check_alive()
    return 0


def open_mlflow(workspace: "Workspace", stack: ExitStack, port: int | None = None) -> list["Server"]:
    """Print the links into MLflow. The UI runs as long as `stack` does, unless a team has its own."""
    from orderlib.flows.servers.launch import mlflow_server
    from orderlib.flows.servers.tokens import with_token
    from orderlib.tasks.tracking.faults import cause_of
    from orderlib.tasks.tracking.links import REPORT, REPORT_TAG, curves_link, run_links, runs_link, team_ui
    from orderlib.tasks.tracking.store import Store, cohort_experiment

    if team := team_ui():
        try:
            store = Store(workspace)
            experiment_id = store.experiment_id(cohort_experiment())
        except Exception as error:
            show(f"MLflow         {team} (not usable now: {cause_of(error)})")
            return []
        servers = []
    else:
        tell("Starting MLflow")
        store = Store(workspace)
        experiment_id = store.experiment_id(cohort_experiment())
        servers = [stack.enter_context(mlflow_server(workspace, store.uri, port))]
        if port and servers[0].port != port:
            tell(f"Port {port} is taken, so MLflow uses {servers[0].port}.")
    show(f"MLflow runs    {with_token(runs_link(workspace, experiment_id))}")
    show(f"Ω curves       {with_token(curves_link(workspace, experiment_id))}")
    finished = ("attributes.status = 'FINISHED'", "tags.cohort LIKE '%'")
    # An older comparison of steps has neither tag, and no report.
    found = (
        store.latest(experiment_id, *finished, f"tags.`{tag}` LIKE '%'") for tag in ("order", REPORT_TAG)
    )
    if latest := max(filter(None, found), key=lambda run: run.info.start_time, default=None):
        report = latest.data.tags.get(REPORT_TAG, REPORT)
        links = run_links(workspace, experiment_id, latest.info.run_id, report)
        show(f"Latest report  {with_token(links.report)}")
    return servers
