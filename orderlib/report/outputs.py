"""Writes a run's output files. Each appears whole or not at all."""

import io
from collections.abc import Sequence
from pathlib import Path

from orderlib.figures.curves import curves_figure
from orderlib.files import check_closed, write_together
from orderlib.record.run import RunRecord
from orderlib.record.step_rows import StepRow, steps_frame
from orderlib.report.page import render_report
from orderlib.report.steps_figure import steps_figure
from orderlib.report.steps_page import render_steps
from orderlib.saved import load_result
from orderlib.state.frozen import STATE_FILE

RESULT, GAMMA, FIGURE, REPORT = "result.json", "gamma.parquet", "omega.png", "report.html"
STEPS_TABLE, STEPS_FIGURE, STEPS_REPORT = "steps.csv", "steps.png", "steps.html"


def check_outputs(folder: Path, comparison: bool = False) -> None:
    """Raise if a file of an earlier run, or of an earlier comparison of steps, is held open there."""
    of_run = (RESULT, GAMMA, FIGURE, REPORT, STATE_FILE)
    check_closed(folder, (STEPS_TABLE, STEPS_FIGURE, STEPS_REPORT) if comparison else of_run)


def write_outputs(record: RunRecord, folder: Path) -> list[Path]:
    """Write all the files, or on a full disk leave the folder as it was. result.json appears last."""
    contents = {RESULT: (record.model_dump_json(indent=1) + "\n").encode()}
    if record.result:
        record.result.gamma.write_parquet(table := io.BytesIO())
        contents[GAMMA] = table.getvalue()
    for section in record.sections().values():
        contents |= section.files()
    check_outputs(folder)
    written = write_together(folder, contents | _views(record))
    if record.state is None:
        (folder / STATE_FILE).unlink(missing_ok=True)  # It would be an earlier run's.
    return written


def write_comparison(
    name: str, rows: Sequence[StepRow], tolerance: float, simulated: bool, folder: Path
) -> list[Path]:
    """The table, the figure and the report of `run --steps`."""
    steps_figure(rows, tolerance, simulated).savefig(image := io.BytesIO(), format="png", dpi=150)
    return write_together(
        folder,
        {
            STEPS_TABLE: steps_frame(rows).write_csv().encode(),
            STEPS_FIGURE: image.getvalue(),
            STEPS_REPORT: render_steps(name, rows, tolerance, simulated).encode(),
        },
    )


def rebuild_report(folder: Path | str) -> list[Path]:
    """Draw omega.png and report.html again, from result.json alone."""
    return write_together(Path(folder), _views(load_record(folder)))


def load_record(folder: Path | str) -> RunRecord:
    return load_result(RunRecord, Path(folder))


def _views(record: RunRecord) -> dict[str, bytes]:
    image = io.BytesIO()
    simulated = record.cohort.simulated
    figure = curves_figure(record.curves(), simulated=simulated)
    figure.savefig(image, format="png", dpi=150)
    return {FIGURE: image.getvalue(), REPORT: render_report(record).encode()}
