"""One cohort, from its files to its order and its report."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orderlib.cohort.counts import CohortSummary
from orderlib.errors import InputError
from orderlib.estimate.result import OrderResult
from orderlib.flows.pipeline.fitting import Fitter
from orderlib.flows.pipeline.reading import read_cohort, sources_by_digest
from orderlib.rivals.compare import MethodResult, as_method_result
from orderlib.settings import Settings, find_config, load_settings
from orderlib.tasks.cohort import resample
from orderlib.tasks.report import report
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.tracking.names import cohort_name
from orderlib.tasks.tracking.runlog import Dataset
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.pseudonyms import real_path, recorded_cohort, recorded_settings


@dataclass(frozen=True)
class Analysis:
    """A cohort's result. `name` says so if the data are simulated."""

    name: str
    result: OrderResult
    rivals: tuple[MethodResult, ...]
    warnings: tuple[str, ...]
    cohort: CohortSummary
    dataset: Dataset


def analyse_cohort(path: Path, settings: Settings, cache: Cache, folder: Path | None) -> Analysis:
    """Read, resample and fit the cohort, and write the results into `folder` if there is one."""
    name = run_name(path, settings)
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

    record = report(
        result,
        name=name,
        cohort=cohort,
        settings=recorded_settings(settings),
        data_digest=dataset.digest,
        panel=panel,
        rivals=[as_method_result(result), *rivals] if rivals else (),
        folder=folder,
    )
    title = f"{name} (simulated)" if cohort.simulated else name
    return Analysis(title, result, rivals, tuple(record.warnings), cohort, dataset)


def run_settings(path: Path, config: Path | None, flags: dict[str, Any] | None) -> Settings:
    return load_settings(real_path(config) if config else find_config(real_path(path)), **(flags or {}))


def run_name(path: Path, settings: Settings) -> str:
    return settings.name.strip() or cohort_name(path)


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
