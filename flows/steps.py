"""The flow behind `run --steps`: one cohort at several lengths of step."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from orderlib.analysis.names import cohort_name
from orderlib.analysis.step_lengths import Trials, try_steps
from orderlib.flows.estimate import cohort_run
from orderlib.flows.execution.parallel import task_runner
from orderlib.record.step_rows import parse_steps
from orderlib.tasks.runtime.failures import guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.saving import report
from orderlib.tasks.tracking import cohort_log, steps_log
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.runlog import Dataset


@dataclass(frozen=True)
class Comparison(Trials):
    dataset: Dataset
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
    steps = parse_steps(steps)
    with cohort_run(path, config, flags, force, partial(steps_log.for_steps, steps)) as (
        run,
        settings,
        runner,
    ):
        found = try_steps(path, steps, settings, runner)
        report(found, run.files)
        logged = run.finish(steps_log.comparison_log(found, path), out)
        return Comparison(found.trials, cohort_log.dataset(found.first, path), logged)
