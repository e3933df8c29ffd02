"""The main flow: from a cohort's files to its order in MLflow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from orderlib.flows.execution.parallel import task_runner
from orderlib.flows.execution.terminal import tell
from orderlib.flows.pipeline.cohort import Analysis, analyse_cohort, run_name, run_settings
from orderlib.tasks.report import save
from orderlib.tasks.runtime.failures import guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.names import cohort_name
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.store import cohort_experiment
from orderlib.tasks.tracking.tracked_run import tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.folder import Workspace
from orderlib.tasks.workspace.pseudonyms import real_path, recorded_settings


@dataclass(frozen=True)
class Outcome(Analysis):
    """`logged` is the outage instead of a receipt if MLflow could not take the result."""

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
    opening = cohort_log.opening_log(cohort_name(path), path)
    with tracked_run(workspace, cohort_experiment(), opening, tell) as run, cache:
        settings = run_settings(path, config, flags)
        run.note(cohort_log.settings_log(run_name(path, settings), recorded_settings(settings)))
        found = analyse_cohort(path, settings, cache, run.files)
        if out:
            save(run.files, real_path(out))
        get_run_logger().info("%s", found.result.verdict)

        log = cohort_log.result_log(
            found.name, found.result, found.cohort, found.dataset, found.warnings, found.rivals
        )
        logged: Receipt | Outage
        try:
            logged = run.finish(log)
        except Outage as outage:
            logged = outage
    warnings = (*found.warnings, *(logged.warnings if isinstance(logged, Receipt) else ()))
    return Outcome(found.name, found.result, found.rivals, warnings, found.cohort, found.dataset, logged)
