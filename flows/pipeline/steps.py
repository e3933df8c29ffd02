"""One cohort at several lengths of step."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.events import Events
from orderlib.cohort.sources import Source
from orderlib.errors import InputError
from orderlib.estimate.result import OrderResult
from orderlib.flows.pipeline.cohort import run_name
from orderlib.flows.pipeline.fitting import Fitter
from orderlib.flows.pipeline.reading import read_cohort, sources_by_digest
from orderlib.preparation.steps import StepRow, refused_row, step_row
from orderlib.settings import Settings
from orderlib.tasks.cohort import resample
from orderlib.tasks.report import write_comparison
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.tracking.runlog import Dataset
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.pseudonyms import recorded_cohort


@dataclass(frozen=True)
class Trial:
    """One step's outcome. Its row is fit for MLflow, whereas `fault` may quote a file."""

    settings: Settings
    row: StepRow
    found: tuple[CohortSummary, OrderResult] | None = None
    fault: InputError | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.found[1].warnings, *self.found[0].warnings) if self.found else ()


@dataclass(frozen=True)
class Trials:
    name: str
    trials: tuple[Trial, ...]
    dataset: Dataset


def try_steps(
    path: Path, steps: Sequence[str], settings: Settings, cache: Cache, folder: Path | None
) -> Trials:
    """Estimate the cohort at each step, and write the comparison into `folder` if there is one."""
    name = run_name(path, settings)
    sources = sources_by_digest(path, settings)
    dataset = Dataset(name=name, digest=digest(sorted(sources)), path=str(path))

    reader = _Reader(sources, cache)
    trials = [_try_step(reader, path, settings.model_copy(update={"step": step})) for step in steps]
    if all(trial.fault for trial in trials):
        raise _no_step(path, trials)

    simulated = any(trial.found[0].simulated for trial in trials if trial.found)
    if folder:
        write_comparison([trial.row for trial in trials], settings.tolerance, simulated, folder)
    return Trials(f"{name} (simulated)" if simulated else name, tuple(trials), dataset)


@dataclass
class _Reader:
    """Keeps the events between steps, so that no file is read again even where the cache is not used."""

    sources: dict[str, Source]
    cache: Cache
    _events: dict[str, list[Events]] = field(default_factory=dict)

    def events(self, settings: Settings) -> list[Events]:
        if settings.reading_step not in self._events:
            self._events = {settings.reading_step: read_cohort(self.sources, settings, self.cache)}
        return self._events[settings.reading_step]


def _try_step(reader: _Reader, path: Path, settings: Settings) -> Trial:
    try:
        prepared = resample(reader.events(settings), settings)
        result = Fitter(reader.cache).estimate(prepared, settings, f"Fitting at {settings.step}")
    except (Failure, InputError) as error:
        fault = error.original if isinstance(error, Failure) else error
        if not isinstance(fault, InputError):
            raise
        return Trial(settings, refused_row(settings.step, fault.safe), fault=fault)
    return Trial(
        settings, step_row(settings.step, result), (recorded_cohort(prepared.summary, path, settings), result)
    )


def _no_step(path: Path, trials: list[Trial]) -> InputError:
    def message(reasons: list[str]) -> str:
        steps: dict[str, list[str]] = {}
        for trial, reason in zip(trials, reasons, strict=True):
            steps.setdefault(reason, []).append(trial.row.step)
        lines = (f"At {', '.join(names)}: {reason}" for reason, names in steps.items())
        return "\n".join([f"{path}: no step could be estimated.", *lines])

    safe = message([trial.row.refusal or "" for trial in trials])
    return InputError(message([str(trial.fault) for trial in trials]), safe=safe)
