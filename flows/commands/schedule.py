"""`mdp-order schedule`: a Prefect deployment that keeps every cohort under a folder up to date."""

import argparse
import math
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from orderlib.cohort.files.arrivals import SETTLE_SECONDS
from orderlib.errors import InputError
from orderlib.flows.commands.run import absolute, check_out
from orderlib.flows.execution.terminal import tell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="a folder with one subfolder per cohort")
    add("--cron", metavar="EXPR", help="when to make a pass, in local time, such as '0 2 * * *'")
    add("--once", action="store_true", help="make one pass now, and exit")
    add("--out", type=Path, metavar="DIR", help="also write each cohort's results to DIR/<cohort>")
    add("--config", type=Path, metavar="FILE", help="settings for the cohorts that have none of their own")
    add("--dask", metavar="local|ADDRESS", help="fit on a Dask cluster instead of threads")
    add("--force", action="store_true", help="with --once: recompute every cohort")
    add(
        "--settle", type=float, default=SETTLE_SECONDS, metavar="SECONDS",
        help="how long a cohort's files must have been still (default: %(default)g)",
    )  # fmt: skip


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
    if not args.once:
        with suppress(KeyboardInterrupt):
            _serve(args.cron, parameters)
        tell("Stopped.")
        return 0
    with session():
        from orderlib.flows.refresh import refresh_cohorts

        refresh_cohorts(**parameters, force=args.force)
    return 0


def _check(args: argparse.Namespace) -> None:
    from cronsim import CronSim, CronSimError

    from orderlib.flows.execution.parallel import check_dask
    from orderlib.settings import load_settings

    if not args.folder.is_dir():
        raise InputError(f"{args.folder} is not a folder. Give the folder that holds one folder per cohort.")
    if args.cron is None and not args.once:
        raise InputError("Say when to make a pass: --cron '0 2 * * *' for every night at two, or --once.")
    if args.force and not args.once:
        raise InputError("--force would recompute every cohort at every pass. Use it with --once.")
    if not 0 <= args.settle < math.inf:
        raise InputError(f"--settle {args.settle:g} is not a length of time. Give seconds, 0 or more.")
    if args.cron is not None:
        try:
            next(CronSim(args.cron, datetime.now()))
        except (CronSimError, StopIteration) as error:
            raise InputError(
                f"--cron {args.cron!r} is not a schedule: {str(error).lower() or 'it never comes round'}. "
                "Give minute, hour, day, month and weekday in quotes, such as '0 2 * * *'."
            ) from error
    load_settings(args.config)
    check_out(args.out)
    check_dask(args.dask)


def _serve(cron: str, parameters: dict[str, Any]) -> None:
    from orderlib.flows.commands.ui import open_mlflow
    from orderlib.flows.servers.session import session

    with session(with_ui=True) as workspace, ExitStack() as stack:
        from orderlib.flows.commands.schedule_deployment import serve

        open_mlflow(workspace, stack)
        serve(cron, parameters)
