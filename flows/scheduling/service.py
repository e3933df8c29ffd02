"""The loop of `mdp-order schedule --cron`, which only Ctrl-C or SIGTERM ends."""

import os
import time
from contextlib import ExitStack, chdir, closing
from typing import TYPE_CHECKING, Any

from orderlib.errors import InputError
from orderlib.flows.execution.terminal import show, tell, warn
from orderlib.flows.scheduling.outages import Availability, MlflowKeeper
from orderlib.flows.scheduling.timetable import Timetable
from orderlib.flows.servers.session import session
from orderlib.flows.servers.tokens import with_token
from orderlib.tasks.runtime.failures import as_failure
from orderlib.tasks.runtime.redaction import without_password
from orderlib.tasks.workspace.claims import try_lock
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

    from orderlib.flows.scheduling.deployment import Deployment

POLL_SECONDS = 5
TIDY_SECONDS = 300
#: The built-in server is replaced at once if it is gone, and after this long if it only gives errors.
HUNG_SECONDS = 300
RESTART_SECONDS = 60
#: A pass rides out an outage this long. After that, each of its calls would wait a minute and then fail.
PATIENCE_SECONDS = 60


class Service:
    """Makes a pass at each tick. It waits for a team's Prefect server, and restarts the built-in one."""

    def __init__(
        self, workspace: Workspace, timetable: Timetable, parameters: dict[str, Any], mlflow: MlflowKeeper
    ) -> None:
        self._workspace = workspace
        self._timetable = timetable
        self._parameters = parameters
        self._mlflow = mlflow
        self._own_server = not os.environ.get("PREFECT_API_URL")
        self._prefect = Availability("Prefect")
        self._deployment: Deployment | None = None

    def run(self) -> None:
        folder = self._parameters["folder"]
        lock = self._workspace.state / f"schedule-{digest(str(folder))[:16]}.lock"
        with try_lock(lock) as alone, closing(self._mlflow):
            if not alone:
                raise InputError(
                    f"{folder} is on a schedule already, in the workspace {self._workspace.root}. "
                    "Stop that command, or give this one another MDP_ORDER_HOME."
                )
            while True:
                try:
                    with session(with_ui=True):
                        self._serve()
                except Exception as error:
                    # If the schedule never started, the user is still watching, so fail at once.
                    if not (self._deployment and self._deployment.id):
                        raise
                    self._prefect.down(error)
                    time.sleep(RESTART_SECONDS)

    def _serve(self) -> None:
        """Serve in one session. Returns if its server needs replacing."""
        from prefect import get_client
        from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

        from orderlib.flows.scheduling.deployment import Deployment

        if self._deployment is None:
            self._mlflow.open()
            self._deployment = Deployment(self._workspace, self._timetable, self._parameters)
        deployment = self._deployment
        with ExitStack() as stack:
            with chdir(self._workspace.prefect_home):  # A change of settings makes Prefect read .env again.
                stack.enter_context(temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 2}))
            client = stack.enter_context(get_client(sync_client=True, httpx_settings={"timeout": 30}))
            try:
                first = deployment.id is None
                ui = without_password(get_current_settings().ui_url or "")
                page = f"{ui}/deployments/deployment/{deployment.register(client)}"
                show(f"Prefect        {with_token(page)}")
                if first:
                    self._announce()
                self._poll(deployment, client)
            except KeyboardInterrupt:
                try:
                    deployment.close(client)
                except Exception:
                    warn("Prefect did not pause the schedule. On restart, the missed passes run as one.")
                raise
            finally:
                if deployment.current:
                    deployment.current.stop()

    def _announce(self) -> None:
        timetable = self._timetable
        show(f"Next passes    {', '.join(f'{time:%a %Y-%m-%d %H:%M}' for time in timetable.upcoming)}")
        tell(
            f"Watching {self._parameters['folder']} on the schedule '{timetable.cron}' ({timetable.zone}). "
            "Press Ctrl-C to stop."
        )

    def _poll(self, deployment: "Deployment", client: "SyncPrefectClient") -> None:
        from httpx import ConnectError, HTTPError

        from orderlib.flows.servers.retention import forget_old_runs

        tidy_at, answered_at, warned = 0.0, time.monotonic(), ""
        while True:
            try:
                deployment.poll(client)
                if time.monotonic() >= tidy_at:
                    tidy_at = time.monotonic() + TIDY_SECONDS
                    forget_old_runs(self._workspace, None if self._own_server else deployment.id)
            except HTTPError as error:
                self._prefect.down(error)
                lasted = time.monotonic() - answered_at
                if deployment.current:
                    deployment.current.met_outage = True
                    if lasted > PATIENCE_SECONDS:
                        deployment.current.stop()
                if self._own_server and (lasted > HUNG_SECONDS or isinstance(error, ConnectError)):
                    return
            except Exception as error:  # Such as no memory to start a pass with, which may be temporary.
                if (fault := str(as_failure(error))) != warned:
                    warn(f"{fault} The schedule keeps trying.")
                warned = fault
            else:
                self._prefect.up()
                answered_at, warned = time.monotonic(), ""
            self._mlflow.look()
            time.sleep(POLL_SECONDS)
