"""From an order to the files that a reader gets."""

import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from orderlib.cohort.counts import CohortSummary
from orderlib.estimate.panel import Panel
from orderlib.estimate.result import OrderResult
from orderlib.files import whole_file
from orderlib.preparation.steps import StepRow, steps_frame
from orderlib.preparation.steps_figure import steps_figure
from orderlib.report.outputs import write_outputs
from orderlib.report.record import RunRecord, build_record
from orderlib.rivals.compare import MethodResult
from orderlib.settings import Settings
from orderlib.tasks.runtime.stage import stage

STEPS_TABLE, STEPS_FIGURE = "steps.csv", "steps.png"
#: A partial file of this age belongs to a process that died while writing it.
STALE_SECONDS = 60


@stage("report")
def report(
    result: OrderResult,
    *,
    name: str,
    cohort: CohortSummary,
    settings: Settings,
    data_digest: str,
    panel: Panel,
    rivals: Sequence[MethodResult],
    folder: Path | None,
) -> RunRecord:
    record = build_record(
        result,
        name=name,
        cohort=cohort,
        settings=settings,
        data_digest=data_digest,
        panel=panel,
        rivals=rivals,
    )
    if folder:
        write_outputs(record, result.gamma, folder)
    return record


@stage("compare")
def write_comparison(rows: Sequence[StepRow], tolerance: float, simulated: bool, folder: Path) -> None:
    steps_frame(rows).write_csv(folder / STEPS_TABLE)
    steps_figure(rows, tolerance, simulated).savefig(folder / STEPS_FIGURE, dpi=150)


@stage("save")
def save(folder: Path, out: Path) -> None:
    """Copy the results. None replaces its namesake until all are written, so a full disk mixes no runs."""
    with ExitStack() as stack:
        for file in sorted(folder.iterdir()):
            for partial in out.glob(f".partial-*-{file.name}"):
                if time.time() - partial.stat().st_mtime > STALE_SECONDS:
                    partial.unlink(missing_ok=True)
            shutil.copyfile(file, stack.enter_context(whole_file(out / file.name)))
