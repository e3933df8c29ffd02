"""The simulation study as a flow. Finished batches are kept, so the same call resumes where it stopped."""

from pathlib import Path
from typing import Any

import polars as pl
from prefect import flow

from orderlib.flows.execution.parallel import run_cached, task_runner
from orderlib.flows.execution.terminal import progress, tell
from orderlib.study.batches import plan_study
from orderlib.tasks import study
from orderlib.tasks.runtime.failures import guarded
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking.outbox import Receipt
from orderlib.tasks.tracking.runlog import RunLog
from orderlib.tasks.tracking.tracked_run import tracked_run
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.folder import Workspace


@flow(name="simulation-study", task_runner=task_runner(None), persist_result=False)
@guarded
def simulation_study(
    design: dict[str, Any], out: Path | None = None
) -> tuple[pl.DataFrame, Receipt | Outage]:
    """Run the study that `design`, the arguments of `plan_study`, describes. Returns its summary."""
    workspace = Workspace.open()
    name = f"study: {design['preset']} (simulated)"
    opening = RunLog(name=name, parameters={key: str(value) for key, value in design.items()})
    with tracked_run(workspace, study.EXPERIMENT, opening, tell) as run, Cache.of(workspace) as cache:
        calls = {study.batch_key(batch): (batch, study.study_code()) for batch in plan_study(**design)}
        with progress("Replicating") as tally:
            replications = pl.concat(run_cached(study.replicate, calls, cache, tally))
        summary = study.tabulate(replications, run.files)
        return summary, run.finish(study.study_log(name, replications, summary), out)
