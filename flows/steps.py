"""The flow behind `run --steps`: one cohort at several lengths of step."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.events import Events
from orderlib.cohort.sources import Source
from orderlib.errors import InputError
from orderlib.estimate.result import OrderResult
from orderlib.flows.estimate import Fitter, flow_settings, read_cohort, sources_by_digest
from orderlib.flows.execution.parallel import task_runner
from orderlib.flows.execution.terminal import tell
from orderlib.preparation.steps import StepRow, parse_steps, refused_row, step_row
from orderlib.settings import Settings
from orderlib.tasks import steps as tasks
from orderlib.tasks.cohort import resample
from orderlib.tasks.report import save
from orderlib.tasks.runtime.failures import Failure, guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.names import cohort_name
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.runlog import Dataset, RunLog
from orderlib.tasks.tracking.store import cohort_experiment
from orderlib.tasks.tracking.tracked_run import tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace
from orderlib.tasks.workspace.pseudonyms import real_path, recorded_cohort, recorded_settings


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
class Comparison:
    name: str
    trials: tuple[Trial, ...]
    logged: Receipt | Outage


@flow(
    name="compare-steps",
    flow_run_name=lambda: cohort_name(Path(flow_run.parameters["path"])),
    task_runner=task_runner(None),
    persist_result=False,
)
@guarded
def compare_steps(
    path: Path,
    steps: list[str],
    config: Path | None = None,
    flags: dict[str, Any] | None = None,
    out: Path | None = None,
    force: bool = False,
) -> Comparison:
    """Estimate the cohort at `path` once for each of `steps`, and log each as a child run."""
    workspace = Workspace.open()
    cache = Cache.of(workspace, force)
    name, steps = cohort_name(path), parse_steps(steps)
    with tracked_run(workspace, cohort_experiment(), tasks.opening_log(name, path), tell) as run, cache:
        settings = flow_settings(path, config, flags)
        name = settings.name.strip() or name
        run.note(tasks.settings_log(name, recorded_settings(settings), steps))
        sources = sources_by_digest(path, settings)
        dataset = Dataset(name=name, digest=digest(sorted(sources)), path=str(path))

        reader = _Reader(sources, cache)
        trials = [_try_step(reader, path, settings.model_copy(update={"step": step})) for step in steps]
        if all(trial.fault for trial in trials):
            raise _no_step(path, trials)

        rows = [trial.row for trial in trials]
        simulated = any(trial.found[0].simulated for trial in trials if trial.found)
        title = f"{name} (simulated)" if simulated else name
        tasks.write_comparison(rows, settings.tolerance, simulated, run.files)
        if out:
            save(run.files, real_path(out))

        children = [_child(title, trial, dataset) for trial in trials]
        logged: Receipt | Outage
        try:
            logged = run.finish(tasks.comparison_log(title, rows, settings.tolerance, dataset, children))
        except Outage as outage:
            logged = outage
    return Comparison(title, tuple(trials), logged)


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


def _child(name: str, trial: Trial, dataset: Dataset) -> RunLog:
    found = None
    if trial.found:
        cohort, result = trial.found
        found = cohort_log.result_log(
            f"{name} at {trial.row.step}", result, cohort, dataset, trial.warnings, ()
        )
    return tasks.child_log(name, trial.row, recorded_settings(trial.settings), found)
