"""Prints the results of `mdp-order run`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from orderlib.flows.execution.terminal import show, tell, warn
from orderlib.tasks.runtime.failures import EXIT_FAULT

if TYPE_CHECKING:
    from orderlib.analysis.step_lengths import Trials
    from orderlib.record.run import RunRecord
    from orderlib.tasks.runtime.stage import Outage
    from orderlib.tasks.tracking.outbox import Receipt


def present(record: "RunRecord", warnings: Sequence[str], out: Path | None) -> None:
    """Print the answer, the tables and where to find the rest."""
    from orderlib.record.answers import by_bearing

    first, others = by_bearing(warnings, record.cohort.warnings)
    for warning in (*first, *others):
        warn(warning)
    show(f"\n{record.summary()}\n")
    if out:
        show(f"The report is {out / 'report.html'}, with the other results beside it.")


def present_steps(comparison: "Trials", out: Path | None) -> None:
    """Print the table of steps, each one's verdict, and where to find the rest."""
    from orderlib.phrases import percent
    from orderlib.record.step_rows import LEGEND, steps_table
    from orderlib.report.outputs import STEPS_FIGURE, STEPS_TABLE

    trials = comparison.trials
    for text in dict.fromkeys(text for trial in trials for text in trial.warnings):
        warn(f"At {', '.join(trial.row.step for trial in trials if text in trial.warnings)}: {text}")
    show(f"\nCohort {comparison.name}\n\n{steps_table([trial.row for trial in trials])}\n")
    show(LEGEND.format(tolerance=percent(trials[0].settings.tolerance)) + "\n")
    for trial in trials:
        if record := trial.record:
            show("\n  Note: ".join([f"At {trial.row.step}: {record.verdict}", *record.notes]))
    show("\nFor one step's report, put that step in the settings and run without --steps. Its fits are kept.")
    if out:
        show(f"The table is {out / STEPS_TABLE}, and the figure {out / STEPS_FIGURE}.")


def show_links(logged: "Receipt | Outage", with_report: bool = True) -> int:
    """Say how to open the run, or why MLflow does not have it, and return the exit code."""
    from orderlib.flows.servers.tokens import with_token

    if isinstance(logged, Exception):
        tell(f"Error: {logged}")
        return EXIT_FAULT
    show("To see the run, start `mdp-order ui` and open:" if logged.links.local else "The run in MLflow:")
    show(f"  Run     {with_token(logged.links.page)}")
    if with_report:
        show(f"  Report  {with_token(logged.links.report)}")
    return 0
