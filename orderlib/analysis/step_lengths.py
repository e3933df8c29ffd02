"""Analyses one cohort at several step lengths, for `run --steps`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from orderlib.analysis.pipeline import CohortRunner, analyse_cohort
from orderlib.cohort.counts import CohortSummary
from orderlib.errors import InputError
from orderlib.estimate.result import OrderResult
from orderlib.record.run import RunRecord
from orderlib.record.step_rows import StepRow, refused_row, step_row
from orderlib.report.outputs import write_comparison
from orderlib.settings import Settings


@dataclass(frozen=True)
class Trial:
    """The outcome at one step length. `row` is safe to log, whereas `fault` may quote a file."""

    settings: Settings
    row: StepRow
    record: RunRecord | None = None
    fault: InputError | None = None

    @property
    def found(self) -> tuple[CohortSummary, OrderResult] | None:
        return (self.record.cohort, self.record.result) if self.record and self.record.result else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.record.warnings if self.record else ()


@dataclass(frozen=True)
class Trials:
    """The outcomes at all step lengths. At least one of them has a record."""

    trials: tuple[Trial, ...]

    @property
    def first(self) -> RunRecord:
        return next(trial.record for trial in self.trials if trial.record)

    @property
    def name(self) -> str:
        return self.first.title

    def save(self, folder: Path) -> list[Path]:
        rows = [trial.row for trial in self.trials]
        return write_comparison(
            self.name, rows, self.trials[0].settings.tolerance, self.first.cohort.simulated, folder
        )


def try_steps(path: Path, steps: Sequence[str], settings: Settings, runner: CohortRunner) -> Trials:
    """Analyse the cohort at each step. Raises InputError if it is refused at all of them."""
    trials = []
    for step in steps:
        chosen = settings.model_copy(update={"step": step})
        try:
            record = analyse_cohort(path, chosen, runner, f"Fitting at {step}")
        except InputError as fault:
            reason = InputError(*(text.removeprefix(f"{path}: ") for text in (str(fault), fault.safe)))
            trials.append(Trial(chosen, refused_row(step, reason.safe), fault=reason))
        else:
            trials.append(Trial(chosen, step_row(step, record), record))
    if all(trial.fault for trial in trials):
        raise _no_step(path, trials)
    return Trials(tuple(trials))


def _no_step(path: Path, trials: list[Trial]) -> InputError:
    def message(reasons: list[str]) -> str:
        steps: dict[str, list[str]] = {}
        for trial, reason in zip(trials, reasons, strict=True):
            steps.setdefault(reason, []).append(trial.row.step)
        lines = (f"At {', '.join(names)}: {reason}" for reason, names in steps.items())
        return "\n".join([f"{path}: no step could be estimated.", *lines])

    safe = message([trial.row.refusal or "" for trial in trials])
    return InputError(message([str(trial.fault) for trial in trials]), safe=safe)
