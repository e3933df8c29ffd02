"""The main flow: from a cohort's files to its order in MLflow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from orderlib.analysis.names import cohort_name, run_name
from orderlib.analysis.pipeline import analyse_cohort
from orderlib.cohort.counts import CohortSummary
from orderlib.estimate.result import OrderResult
from orderlib.flows.execution.parallel import task_runner
from orderlib.flows.execution.runner import CachedRunner
from orderlib.flows.execution.terminal import tell
from orderlib.record.pseudonyms import real_path, recorded_settings
from orderlib.record.run import RunRecord
from orderlib.rivals.compare import MethodResult
from orderlib.settings import Settings, find_config, load_settings
from orderlib.tasks.runtime.failures import guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.saving import report
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.patients import values_tag
from orderlib.tasks.tracking.runlog import Dataset, RunLog
from orderlib.tasks.tracking.store import cohort_experiment
from orderlib.tasks.tracking.tracked_run import TrackedRun, tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.folder import Workspace


@dataclass(frozen=True)
class Outcome:
    """`logged` is the outage instead of a receipt if MLflow could not take the result."""

    record: RunRecord
    dataset: Dataset
    logged: Receipt | Outage

    @property
    def name(self) -> str:
        return self.record.title

    @property
    def result(self) -> OrderResult | None:
        return self.record.result

    @property
    def rivals(self) -> tuple[MethodResult, ...]:
        return self.record.rivals[1:]

    @property
    def cohort(self) -> CohortSummary:
        return self.record.cohort

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.record.warnings, *(self.logged.warnings if isinstance(self.logged, Receipt) else ()))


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
    with cohort_run(path, config, flags, force) as (run, settings, runner):
        record = analyse_cohort(path, settings, runner)
        get_run_logger().info("%s", record.verdict)
        report(record, run.files)
        run.note(
            RunLog(name=record.name, tags=values_tag(record.cohort, runner.checksums, settings.pseudonyms))
        )
        return Outcome(
            record, cohort_log.dataset(record, path), run.finish(cohort_log.result_log(record, path), out)
        )


@contextmanager
def cohort_run(
    path: Path,
    config: Path | None,
    flags: dict[str, Any] | None,
    force: bool,
    reword: Callable[[RunLog], RunLog] = lambda log: log,
) -> Iterator[tuple[TrackedRun, Settings, CachedRunner]]:
    """A cohort's MLflow run. It opens before the settings are read, so that a fault in them is logged too."""
    workspace = Workspace.open()
    cache, opening = Cache.of(workspace, force), reword(cohort_log.opening_log(cohort_name(path), path))
    with tracked_run(workspace, cohort_experiment(), opening, tell) as run, cache:
        settings = load_settings(
            real_path(config) if config else find_config(real_path(path)), **(flags or {})
        )
        run.note(reword(cohort_log.settings_log(run_name(path, settings), recorded_settings(settings))))
        yield run, settings, CachedRunner(cache)
