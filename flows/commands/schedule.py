"""`mdp-order schedule`: a Prefect deployment that keeps every cohort under a folder up to date."""

import argparse
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orderlib.cohort.files.arrivals import SETTLE_SECONDS
from orderlib.errors import InputError
from orderlib.files import absolute
from orderlib.flows.commands.run import check_out
from orderlib.flows.execution.terminal import tell

if TYPE_CHECKING:
    from orderlib.flows.scheduling.timetable import Timetable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="A folder with one subfolder for each cohort.")
    add(
        "--cron",
        metavar="EXPR",
        help='When to make a pass, in local time, such as "0 2 * * *" or @daily. A sixth field is the '
        "second. Passes must be at least 10 seconds apart.",
    )
    add("--once", action="store_true", help="Make one pass now, and exit.")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="Also write each cohort's results to a subfolder of this folder.",
    )
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="A TOML file of settings for the cohorts that have none of their own.",
    )
    add(
        "--dask",
        metavar="local|ADDRESS",
        help="Run on a Dask cluster instead of threads: a local one, or the scheduler at this address.",
    )
    add("--force", action="store_true", help="With --once, recompute every cohort.")
    add(
        "--settle",
        type=float,
        default=SETTLE_SECONDS,
        metavar="SECONDS",
        help="How long a cohort's files must have been unchanged. The default is %(default)g. Raise it "
        "if copies tend to stall.",
    )


def run(args: argparse.Namespace) -> int:
    from orderlib.flows.servers.session import session

    _check(args)
    parameters = {
        "folder": args.folder.resolve(),
        "config": args.config and absolute(args.config),
        "out": args.out and args.out.resolve(),
        "dask": args.dask,
        "settle": args.settle,
    }
    if args.cron is not None:
        from orderlib.flows.scheduling.timetable import read_timetable

        timetable = read_timetable(args.cron)
        if not args.once:
            with suppress(KeyboardInterrupt):
                _serve(timetable, parameters)
            tell("Stopped.")
            return 0
    own_server = not os.environ.get("PREFECT_API_URL")
    with session(flow="orderlib.flows.refresh") as workspace:
        from orderlib.flows.refresh import refresh_cohorts
        from orderlib.flows.servers.retention import forget_old_runs

        if own_server:
            forget_old_runs(workspace, None)
        refresh_cohorts(**parameters, force=args.force)
    return 0


def _check(args: argparse.Namespace) -> None:
    from orderlib.flows.execution.parallel import check_dask
    from orderlib.settings import load_settings

    if not args.folder.is_dir():
        raise InputError(f"{args.folder} is not a folder. Give the folder that holds one folder per cohort.")
    if args.cron is None and not args.once:
        raise InputError('Say when to make a pass: --cron "0 2 * * *" for every night at two, or --once.')
    if args.force and not args.once:
        raise InputError("--force would recompute every cohort at every pass. Use it with --once.")
    if not 0 <= args.settle < math.inf:
        raise InputError(f"--settle {args.settle:g} is not a length of time. Give seconds, 0 or more.")
    load_settings(args.config)
    check_out(args.out)
    check_dask(args.dask)


def _serve(timetable: "Timetable", parameters: dict[str, Any]) -> None:
    from orderlib.flows.commands.ui import open_mlflow
    from orderlib.flows.scheduling.outages import MlflowKeeper
    from orderlib.flows.scheduling.service import Service
    from orderlib.tasks.workspace.folder import Workspace

    workspace = Workspace.open()
    Service(workspace, timetable, parameters, MlflowKeeper(workspace, open_mlflow)).run()
