"""`mdp-order run`: the main flow on one cohort."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from orderlib.errors import InputError
from orderlib.flows.execution.terminal import show, tell, warn
from orderlib.tasks.runtime.failures import EXIT_FAULT

if TYPE_CHECKING:
    from orderlib.flows.estimate import Outcome
    from orderlib.flows.steps import Comparison
    from orderlib.tasks.runtime.stage import Outage
    from orderlib.tasks.tracking.outbox import Receipt

FLAGS = ("seed", "method", "max_order", "splits", "compare", "pseudonyms")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", nargs="?", type=Path, default=Path("data_raw"), metavar="PATH",
        help="a cohort's folder or file (default: data_raw)",
    )  # fmt: skip
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that `run` and `demo` share."""
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="also write the results to this folder")
    add("--config", type=Path, metavar="FILE", help="TOML settings (default: the cohort's mdp-order.toml)")
    add("--seed", type=int, metavar="N", help="seeds the patient splits and the directions")
    add("--method", choices=("debiased", "plugin"), help="debiased (default), or the paper's plugin formula")
    add("--max-order", type=int, metavar="K", help="the largest order considered")
    add("--splits", type=int, metavar="N", help="how many patient splits to pool")
    add("--compare", action="store_true", default=None, help="run the rival methods too")
    add("--pseudonyms", action="store_true", default=None, help="record no patient id and no file name")
    add("--steps", nargs="+", metavar="STEP", help="compare these lengths of step, such as 30min 1h 4h")
    add("--dask", metavar="local|ADDRESS", help="fit on a Dask cluster instead of threads")
    add("--force", action="store_true", help="read and fit again, whatever the cache holds")


def run(args: argparse.Namespace) -> int:
    from orderlib.cohort.sources import find_sources
    from orderlib.flows.execution.parallel import check_dask, task_runner
    from orderlib.flows.servers.session import session
    from orderlib.preparation.steps import parse_steps
    from orderlib.settings import find_config, load_settings
    from orderlib.tasks.workspace.folder import Workspace
    from orderlib.tasks.workspace.pseudonyms import Pseudonyms, privacy_advice

    # Whatever can be refused at once is refused before a server starts.
    flags = {name: getattr(args, name) for name in FLAGS if getattr(args, name) is not None}
    steps = parse_steps(args.steps or ())
    if steps and args.compare:
        raise InputError("--steps and --compare do not go together. Choose the step first, then compare.")
    config = args.config or find_config(args.path)
    settings = load_settings(config, **flags)
    for advice in privacy_advice(find_sources(args.path, settings), settings):
        warn(advice)
    check_out(args.out)
    check_dask(args.dask)
    if config and not args.config:
        tell(f"Using the settings in {config}")

    path = absolute(args.path)
    config, out = config and absolute(config), args.out and absolute(args.out)
    if settings.pseudonyms:
        alias = Pseudonyms.of(Workspace.open()).alias
        path, config, out = (
            alias(path, "cohort"),
            config and alias(config, "file"),
            out and alias(out, "file"),
        )
    options = (config, flags, out, args.force)
    if steps:
        with session():
            from orderlib.flows.steps import compare_steps

            comparison = compare_steps.with_options(task_runner=task_runner(args.dask))(path, steps, *options)
        return present_steps(comparison, args.out)

    with session():
        from orderlib.flows.estimate import estimate_cohort

        outcome = estimate_cohort.with_options(task_runner=task_runner(args.dask))(path, *options)
    return present(outcome, args.out)


def absolute(path: Path) -> Path:
    """The path with its folder resolved. A link keeps its own name, which may say what it is."""
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def check_out(out: Path | None) -> None:
    """Refuse a folder that cannot take the results, before the work and not after it."""
    if out is None:
        return
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
    if not nearest.is_dir():
        raise InputError(f"--out {out}: {nearest} is not a folder. Give a folder, which need not exist yet.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {out}: you may not write in {nearest}. Give another folder.")


def present(outcome: "Outcome", out: Path | None) -> int:
    """Print the order, the tables and where to find the rest."""
    from orderlib.phrases import counted
    from orderlib.report.wording import scope
    from orderlib.rivals.compare import as_method_result, comparison_table, refusals

    result = outcome.result
    for warning in outcome.warnings:
        warn(warning)
    show(f"\nCohort {outcome.name}: {counted(result.patients, 'patient')}, {result.steps:,} usable steps")
    show(replace(result, warnings=()).summary())  # The warnings went to standard error.
    show(f"\n{scope(result.exact, result.searched_lag, result.given)}")
    if outcome.rivals:
        show("\nAll methods (* marks each one's choice):")
        show(comparison_table([as_method_result(result), *outcome.rivals]))
        for text in refusals(outcome.rivals):
            show(f"Note: {text}")
    show()
    if out:
        show(f"The report is {out / 'report.html'}, with the other results beside it.")
    return show_links(outcome.logged)


def present_steps(comparison: "Comparison", out: Path | None) -> int:
    """Print the table of steps, each one's verdict, and where to find the rest."""
    from orderlib.phrases import percent
    from orderlib.preparation.steps import LEGEND, steps_table
    from orderlib.tasks.steps import FIGURE, TABLE

    trials = comparison.trials
    for text in dict.fromkeys(text for trial in trials for text in trial.warnings):
        warn(f"At {', '.join(trial.row.step for trial in trials if text in trial.warnings)}: {text}")
    show(f"\nCohort {comparison.name}\n\n{steps_table([trial.row for trial in trials])}\n")
    show(LEGEND.format(tolerance=percent(trials[0].settings.tolerance)) + "\n")
    for trial in trials:
        if trial.found:
            _, result = trial.found
            show("\n  Note: ".join([f"At {trial.row.step}: {result.verdict}", *result.notes]))
    show("\nFor one step's report, put that step in the settings and run without --steps. Its fits are kept.")
    if out:
        show(f"The table is {out / TABLE}, and the figure {out / FIGURE}.")
    return show_links(comparison.logged, with_report=False)


def show_links(logged: "Receipt | Outage", with_report: bool = True) -> int:
    """Say how to open the run, or why MLflow does not have it, and return the exit code."""
    if isinstance(logged, Exception):
        tell(f"Error: {logged}")
        return EXIT_FAULT
    show("To see the run, start `mdp-order ui` and open:" if logged.links.local else "The run in MLflow:")
    show(f"  Run     {logged.links.page}")
    if with_report:
        show(f"  Report  {logged.links.report}")
    return 0
