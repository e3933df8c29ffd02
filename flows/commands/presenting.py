"""What `run` prints when it is done."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from orderlib.flows.execution.terminal import show, tell, warn
from orderlib.tasks.runtime.failures import EXIT_FAULT

if TYPE_CHECKING:
    from orderlib.flows.pipeline.cohort import Analysis
    from orderlib.flows.pipeline.steps import Trials
    from orderlib.tasks.runtime.stage import Outage
    from orderlib.tasks.tracking.outbox import Receipt


def present(analysis: "Analysis", out: Path | None) -> None:
    """Print the order, the tables and where to find the rest."""
    from orderlib.phrases import counted
    from orderlib.report.wording import scope
    from orderlib.rivals.compare import as_method_result, comparison_table, refusals

    result = analysis.result
    for warning in analysis.warnings:
        warn(warning)
    show(f"\nCohort {analysis.name}: {counted(result.patients, 'patient')}, {result.steps:,} usable steps")
    show(replace(result, warnings=()).summary())  # The warnings went to standard error.
    show(f"\n{scope(result.exact, result.searched_lag, result.given)}")
    if analysis.rivals:
        show("\nAll methods (* marks each one's choice):")
        show(comparison_table([as_method_result(result), *analysis.rivals]))
        for text in refusals(analysis.rivals):
            show(f"Note: {text}")
    show()
    if out:
        show(f"The report is {out / 'report.html'}, with the other results beside it.")


def present_steps(comparison: "Trials", out: Path | None) -> None:
    """Print the table of steps, each one's verdict, and where to find the rest."""
    from orderlib.phrases import percent
    from orderlib.preparation.steps import LEGEND, steps_table
    from orderlib.tasks.report import STEPS_FIGURE, STEPS_TABLE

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
        show(f"The table is {out / STEPS_TABLE}, and the figure {out / STEPS_FIGURE}.")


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
