"""The flow behind `run --steps`: one cohort at several lengths of step."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from orderlib.flows.execution.parallel import task_runner
from orderlib.flows.execution.terminal import tell
from orderlib.flows.pipeline.cohort import run_name, run_settings
from orderlib.flows.pipeline.steps import Trial, Trials, try_steps
from orderlib.preparation.steps import parse_steps
from orderlib.tasks.report import save
from orderlib.tasks.runtime.failures import guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking import cohort_log, steps_log
from orderlib.tasks.tracking.names import cohort_name
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.runlog import Dataset, RunLog
from orderlib.tasks.tracking.store import cohort_experiment
from orderlib.tasks.tracking.tracked_run import tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.folder import Workspace
from orderlib.tasks.workspace.pseudonyms import real_path, recorded_settings


@dataclass(frozen=True)
class Comparison(Trials):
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
    steps, opening = parse_steps(steps), steps_log.opening_log(cohort_name(path), path)
    with tracked_run(workspace, cohort_experiment(), opening, tell) as run, cache:
        settings = run_settings(path, config, flags)
        run.note(steps_log.settings_log(run_name(path, settings), recorded_settings(settings), steps))
        found = try_steps(path, steps, settings, cache, run.files)
        if out:
            save(run.files, real_path(out))

        rows = [trial.row for trial in found.trials]
        children = [_child(found.name, trial, found.dataset) for trial in found.trials]
        log = steps_log.comparison_log(found.name, rows, settings.tolerance, found.dataset, children)
        logged: Receipt | Outage
        try:
            logged = run.finish(log)
        except Outage as outage:
            logged = outage
    return Comparison(found.name, found.trials, found.dataset, logged)


def _child(name: str, trial: Trial, dataset: Dataset) -> RunLog:
    found = None
    if trial.found:
        cohort, result = trial.found
        found = cohort_log.result_log(
            f"{name} at {trial.row.step}", result, cohort, dataset, trial.warnings, ()
        )
    return steps_log.child_log(name, trial.row, recorded_settings(trial.settings), found)
