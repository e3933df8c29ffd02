"""The main flow: from a cohort's files to its order in MLflow."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger

from orderlib.cohort.events import Events
from orderlib.cohort.sources import Source, find_sources
from orderlib.errors import InputError
from orderlib.estimate.panel import Panel
from orderlib.estimate.result import OrderResult
from orderlib.estimate.settings import EstimatorSettings
from orderlib.flows.execution.parallel import run_cached, task_runner
from orderlib.flows.execution.terminal import progress, tell
from orderlib.rivals.compare import MethodResult, as_method_result, others, variant_settings
from orderlib.settings import Settings, find_config, load_settings
from orderlib.tasks import estimate
from orderlib.tasks.cohort import read_sources, resample, source_key
from orderlib.tasks.report import diagnose, report, save
from orderlib.tasks.runtime.failures import Failure, guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.runlog import Dataset
from orderlib.tasks.tracking.store import cohort_experiment
from orderlib.tasks.tracking.tracked_run import tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace


@dataclass(frozen=True)
class Outcome:
    """A cohort's result. `logged` is the outage instead of a receipt if MLflow could not take it."""

    name: str
    result: OrderResult
    rivals: tuple[MethodResult, ...]
    warnings: tuple[str, ...]
    logged: Receipt | Outage


@flow(
    name="estimate-cohort", flow_run_name="{path.name}", task_runner=task_runner(None), persist_result=False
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
    name = path.name
    with tracked_run(workspace, cohort_experiment(), cohort_log.opening_log(name, path), tell) as run, cache:
        settings = load_settings(config or find_config(path), **(flags or {}))
        run.note(cohort_log.settings_log(name, settings))
        sources = sources_by_digest(path, settings)
        dataset = Dataset(name=name, digest=digest(sorted(sources)), path=str(path))

        events = read_cohort(sources, settings, cache)
        with _naming(path):
            cohort, panel = resample(events, settings)
            del events
            result = find_order(panel, settings, cache, "Fitting")
            rivals = run_rivals(panel, settings, cache) if settings.compare else ()

        title = f"{name} (simulated)" if cohort.simulated else name
        record = report(
            result,
            name=name,
            cohort=cohort,
            settings=settings,
            data_digest=dataset.digest,
            checks=diagnose(panel, settings, cache),
            rivals=[as_method_result(result), *rivals] if rivals else (),
            folder=run.files,
        )
        if out:
            save(run.files, out)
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


def sources_by_digest(path: Path, settings: Settings) -> dict[str, Source]:
    return {source.digest(): source for source in find_sources(path, settings)}


def read_cohort(sources: dict[str, Source], settings: Settings, cache: Cache) -> list[Events]:
    """Each source's events, of which only the new or changed are read."""
    events = {key: cache.get(source_key(key, settings)) for key in sources}
    unread = {key: source for key, source in sources.items() if events[key] is None}
    with progress("Reading", len(sources), reused=len(sources) - len(unread)) as advance:
        events |= read_sources(unread, settings, cache, advance)
    return list(events.values())


def find_order(panel: Panel, settings: EstimatorSettings, cache: Cache, label: str) -> OrderResult:
    panel_digest = panel.digest()
    calls = {
        estimate.fit_key(panel_digest, settings, job): (settings, job, estimate.fit_code())
        for job in estimate.split(panel, settings)
    }
    frames = run_cached(estimate.fit, calls, cache, label, shared=[panel])
    return estimate.decide(frames, panel, settings)


def run_rivals(panel: Panel, settings: Settings, cache: Cache) -> tuple[MethodResult, ...]:
    """The other methods. Variants of our own share its cached fits, so a new τ refits none of them."""
    results = []
    calls = {}
    for name in others(settings):
        if variant := variant_settings(settings, name):
            results.append(as_method_result(find_order(panel, variant, cache, f"Fitting {name}")))
        else:
            calls[estimate.rival_key(panel.digest(), settings, name)] = (
                settings,
                name,
                estimate.rival_code(),
            )
    for found in run_cached(estimate.rival, calls, cache, "Running the other rivals", shared=[panel]):
        results += found
    return tuple(results)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the cohort's path before a fault of its data as a whole, which belongs to no one file."""
    try:
        yield
    except Failure as failure:
        if not isinstance(failure.original, InputError) or str(path) in str(failure):
            raise
        raise InputError(f"{path}: {failure.original}", safe=f"{path}: {failure}") from None
