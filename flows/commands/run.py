"""`mdp-order run`: one cohort, in the main flow or without servers."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orderlib.destinations import check_folder
from orderlib.errors import InputError
from orderlib.files import absolute
from orderlib.flows.commands.presenting import present, present_steps, show_links
from orderlib.flows.execution.loading import loading
from orderlib.flows.execution.terminal import show, tell, warn

if TYPE_CHECKING:
    from orderlib.settings import Settings

FLAGS = ("seed", "method", "max_order", "splits", "compare", "pseudonyms", "decisions", "reward")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        nargs="?",
        type=Path,
        default=Path("data_raw"),
        metavar="PATH",
        help="The cohort's folder, file or zip. The default is data_raw.",
    )
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that `run` and `demo` share."""
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="Also write the report and the other results to this folder.")
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="A TOML file of settings. The default is mdp-order.toml or settings.toml in the cohort's "
        "folder.",
    )
    add("--seed", type=int, metavar="N", help="Seed the random splits, folds and directions.")
    add(
        "--method",
        choices=("debiased", "plugin"),
        help="The estimator: debiased (the default), or plugin for the paper's formula.",
    )
    add("--max-order", type=int, metavar="K", help="The largest order to consider.")
    add("--splits", type=int, metavar="N", help="How many random splits of the patients to pool.")
    add(
        "--compare",
        action="store_true",
        default=None,
        help="Run the rival methods too, and show them in one table. They take far longer, and use only "
        "steps without a missing value.",
    )
    add(
        "--decisions",
        action="store_true",
        default=None,
        help="Also test whether a treatment rule does better with more history.",
    )
    add(
        "--reward",
        metavar="NAME|FILE.py:FUNCTION",
        help="The reward for --decisions, as for export. The default is the glucose reward.",
    )
    add(
        "--pseudonyms",
        action="store_true",
        default=None,
        help="Record pseudonyms in place of patient ids and file names.",
    )
    add(
        "--steps",
        nargs="+",
        metavar="STEP",
        help="Compare these lengths of step, such as 30min 1h 4h. Give the path first. This cannot be "
        "combined with --compare or --decisions.",
    )
    add(
        "--dask",
        metavar="local|ADDRESS",
        help="Run on a Dask cluster instead of threads: a local one, or the scheduler at this address.",
    )
    add("--force", action="store_true", help="Read and fit again, whatever the cache holds.")
    add(
        "--no-servers",
        action="store_true",
        help="Get the same results sooner, without Prefect and MLflow. Only --out keeps them. This "
        "cannot be combined with --dask.",
    )


def run(args: argparse.Namespace) -> int:
    with loading():
        from orderlib.flows.execution.parallel import check_dask
        from orderlib.record.pseudonyms import Pseudonyms
        from orderlib.settings import find_config, load_settings

    # Whatever can be refused at once is refused before a server starts.
    flags = {name: getattr(args, name) for name in FLAGS if getattr(args, name) is not None}
    steps = _steps(args)
    if args.no_servers and args.dask:
        raise InputError("--no-servers and --dask do not go together: Prefect hands the tasks to Dask.")
    config = args.config or find_config(args.path)
    settings = load_settings(config, **flags)
    if args.reward and not settings.decisions:
        raise InputError("--reward has no effect without --decisions. Add that flag.")
    _look_at_files(args, settings)
    check_out(args.out)
    if args.out and args.out.is_dir():
        with loading():
            from orderlib.report.outputs import check_outputs

        check_outputs(args.out, comparison=bool(steps))
    check_dask(args.dask)
    if config and not args.config:
        tell(f"Using the settings in {config}")

    path = absolute(args.path)
    config, out = config and absolute(config), args.out and absolute(args.out)
    if settings.pseudonyms:
        alias = Pseudonyms.load().alias
        path, config, out = (
            alias(path, "cohort"),
            config and alias(config, "file"),
            out and alias(out, "file"),
        )
    if args.no_servers:
        return _without_servers(args, path, steps, settings)
    return _in_flow(args, path, steps, (config, flags, out, args.force))


def _look_at_files(args: argparse.Namespace, settings: "Settings") -> None:
    """Refuse a path with nothing in it. Faulty files are left to the flow, which logs a failed run."""
    with loading():
        from orderlib.cohort.sources import find_sources
        from orderlib.record.pseudonyms import privacy_advice

    try:
        sources = find_sources(args.path, settings)
    except InputError:
        if args.no_servers or not (args.path.is_file() or any(args.path.glob("*"))):
            raise
    else:
        for advice in privacy_advice(sources, settings):
            warn(advice)


def _steps(args: argparse.Namespace) -> list[str]:
    if not args.steps:
        return []
    if args.decisions:
        raise InputError("--steps and --decisions do not go together. Choose the step first.")
    if args.compare:
        raise InputError("--steps and --compare do not go together. Choose the step first, then compare.")
    with loading():
        from orderlib.record.step_rows import parse_steps

    return parse_steps(args.steps)


def _in_flow(args: argparse.Namespace, path: Path, steps: list[str], options: tuple[Any, ...]) -> int:
    from orderlib.flows.execution.parallel import task_runner
    from orderlib.flows.servers.session import session

    if steps:
        with session(flow="orderlib.flows.steps"):
            from orderlib.flows.steps import compare_steps

            comparison = compare_steps.with_options(task_runner=task_runner(args.dask))(path, steps, *options)
        present_steps(comparison, args.out)
        return show_links(comparison.logged)

    with session(flow="orderlib.flows.estimate"):
        from orderlib.flows.estimate import estimate_cohort

        outcome = estimate_cohort.with_options(task_runner=task_runner(args.dask))(path, *options)
    present(outcome.record, outcome.warnings, args.out)
    return show_links(outcome.logged)


def _without_servers(args: argparse.Namespace, path: Path, steps: list[str], settings: "Settings") -> int:
    with loading():
        from orderlib.analysis.pipeline import analyse_cohort
        from orderlib.analysis.step_lengths import Trials, try_steps
        from orderlib.flows.execution.runner import CachedRunner
        from orderlib.tasks.workspace.cache import Cache
        from orderlib.tasks.workspace.folder import Workspace

    with Cache.of(Workspace.open(), args.force) as cache:
        runner = CachedRunner(cache)
        found = try_steps(path, steps, settings, runner) if steps else analyse_cohort(path, settings, runner)
    if args.out:
        found.save(args.out)
    if isinstance(found, Trials):
        present_steps(found, args.out)
    else:
        present(found, found.warnings, args.out)
    if not args.out:
        show("No result was saved. Run again with --out DIR to get the files; the fits are kept.")
    return 0


def check_out(out: Path | None) -> None:
    """Refuse a folder that cannot take the results, before the work and not after it."""
    if out is not None:
        check_folder(out, f"--out {out}")
