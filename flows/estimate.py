"""The main flow: from a cohort's files to its order in MLflow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from orderlib.cohort.events import Events
from orderlib.cohort.settings import variable_key
from orderlib.cohort.sources import Source, find_sources
from orderlib.errors import InputError
from orderlib.estimate.jobs import Job
from orderlib.estimate.panel import Panel
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import Runner, search
from orderlib.estimate.settings import EstimatorSettings
from orderlib.flows.execution.parallel import Shared, run_cached, task_runner
from orderlib.flows.execution.terminal import Tally, progress, tell
from orderlib.preparation.averaging import check_averaging
from orderlib.preparation.late_actions import late_actions
from orderlib.rivals.compare import MethodResult, as_method_result, not_run, others, variant_settings
from orderlib.settings import Settings, find_config, load_settings
from orderlib.tasks import estimate
from orderlib.tasks.cohort import Prepared, read_sources, resample, source_key
from orderlib.tasks.report import report, save
from orderlib.tasks.runtime.failures import Failure, guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.names import cohort_name
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.runlog import Dataset
from orderlib.tasks.tracking.store import cohort_experiment
from orderlib.tasks.tracking.tracked_run import tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace
from orderlib.tasks.workspace.pseudonyms import (
    discreet,
    real_path,
    recorded_cohort,
    recorded_settings,
)


@dataclass(frozen=True)
class Outcome:
    """A cohort's result. `logged` is the outage instead of a receipt if MLflow could not take it."""

    name: str
    result: OrderResult
    rivals: tuple[MethodResult, ...]
    warnings: tuple[str, ...]
    logged: Receipt | Outage


@flow(
    name="estimate-cohort",
    flow_run_name=lambda: cohort_name(Path(flow_run.parameters["path"])),
    task_runner=task_runner(None),
    persist_result=False,
)
@guarded
def estimate_cohort(
    path: Path,
    config: Path | None = None,
    flags: dict[str, Any] | None = None,
    out: Path | None = None,
    force: bool = False,
) -> Outcome:
    """Estimate the Markov order of the cohort at `path`, and log it to MLflow.

    Settings come from `config`, or else the cohort's own file, and then from `flags`.
    """
    workspace = Workspace.open()
    cache = Cache.of(workspace, force)
    name = cohort_name(path)
    with tracked_run(workspace, cohort_experiment(), cohort_log.opening_log(name, path), tell) as run, cache:
        settings = flow_settings(path, config, flags)
        name = settings.name.strip() or name
        run.note(cohort_log.settings_log(name, recorded_settings(settings)))
        sources = sources_by_digest(path, settings)
        dataset = Dataset(name=name, digest=digest(sorted(sources)), path=str(path))

        events = read_cohort(sources, settings, cache)
        with _naming(path):
            prepared = resample(events, settings)
            cohort, panel = recorded_cohort(prepared.summary, path, settings), prepared.panel
            del events
            fitter = Fitter(cache)
            result = fitter.estimate(prepared, settings, "Fitting")
            rivals = fitter.run_rivals(panel, settings) if settings.compare else ()

        title = f"{name} (simulated)" if cohort.simulated else name
        record = report(
            result,
            name=name,
            cohort=cohort,
            settings=recorded_settings(settings),
            data_digest=dataset.digest,
            panel=panel,
            rivals=[as_method_result(result), *rivals] if rivals else (),
            folder=run.files,
        )
        if out:
            save(run.files, real_path(out))
        get_run_logger().info("%s", result.verdict)

        logged: Receipt | Outage
        try:
            logged = run.finish(
                cohort_log.result_log(title, result, cohort, dataset, record.warnings, rivals)
            )
        except Outage as outage:
            logged = outage
    history = logged.warnings if isinstance(logged, Receipt) else ()
    return Outcome(title, result, rivals, (*record.warnings, *history), logged)


def flow_settings(path: Path, config: Path | None, flags: dict[str, Any] | None) -> Settings:
    return load_settings(real_path(config) if config else find_config(real_path(path)), **(flags or {}))


def sources_by_digest(path: Path, settings: Settings) -> dict[str, Source]:
    with discreet(settings):
        return {source.digest(): source for source in find_sources(real_path(path), settings)}


def read_cohort(sources: dict[str, Source], settings: Settings, cache: Cache) -> list[Events]:
    """Each source's events, of which only the new or changed are read."""
    events = {key: cache.get(source_key(key, settings)) for key in sources}
    unread = {key: source for key, source in sources.items() if events[key] is None}
    with progress("Reading") as tally:
        tally.expect(len(sources), reused=len(sources) - len(unread))
        events |= read_sources(unread, settings, cache, tally.advance)
    return list(events.values())


@dataclass
class Fitter:
    """Runs the methods as cached tasks. All their rounds share one copy of each panel."""

    cache: Cache
    _panels: dict[str, Shared] = field(default_factory=dict)

    def estimate(self, prepared: Prepared, settings: Settings, label: str) -> OrderResult:
        """The order, with what is to be said of memory that the preparation made."""
        with progress(label) as tally:
            run = self._runner(settings, tally)
            result = check_averaging(search(prepared.panel, settings, run), prepared.last_readings, run)
        shifts = {variable.name: variable.shift for variable in settings.all_variables()}
        late = late_actions(
            result.shares.remembered,
            prepared.panel.action_names,
            lambda name: f"set {variable_key(name)}.shift = {shifts[name] + 1}",
        )
        return result.remarked(warnings=late)

    def find_order(self, panel: Panel, settings: EstimatorSettings, label: str) -> OrderResult:
        with progress(label) as tally:
            return search(panel, settings, self._runner(settings, tally))

    def _runner(self, settings: EstimatorSettings, tally: Tally) -> Runner:
        def run(panel: Panel, jobs: Sequence[Job]) -> list[Any]:
            data, code = panel.digest(), estimate.fit_code()
            calls = {estimate.fit_key(data, settings, job): (settings, job, code) for job in jobs}
            return run_cached(estimate.fit, calls, self.cache, tally, self._share(data, panel))

        return run

    def run_rivals(self, panel: Panel, settings: Settings) -> tuple[MethodResult, ...]:
        """The other methods. Variants of our own share its cached fits, so a new τ refits none of them."""
        data, results, calls = panel.digest(), [], {}
        for name in others(settings):
            if variant := variant_settings(settings, name):
                try:
                    results.append(as_method_result(self.find_order(panel, variant, f"Fitting {name}")))
                except InputError as refusal:
                    results += not_run(name, settings, refusal)
            else:
                calls[estimate.rival_key(data, settings, name)] = (settings, name, estimate.rival_code())
        with progress("Running the other rivals") as tally:
            for found in run_cached(estimate.rival, calls, self.cache, tally, self._share(data, panel)):
                results += found
        return tuple(results)

    def _share(self, panel_digest: str, panel: Panel) -> list[Shared]:
        return [self._panels.setdefault(panel_digest, Shared(panel))]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the cohort's path before a fault of its data as a whole, which belongs to no one file."""
    try:
        yield
    except (Failure, InputError) as error:
        fault = error.original if isinstance(error, Failure) else error
        if not isinstance(fault, InputError) or str(path) in fault.safe:
            raise
        raise InputError(f"{path}: {fault}", safe=f"{path}: {fault.safe}") from None
