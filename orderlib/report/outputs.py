"""The files of a run. Each appears whole or not at all."""

import io
import json
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from orderlib.errors import InputError
from orderlib.figures.curves import curves_figure
from orderlib.files import write_together
from orderlib.record.run import FORMAT_VERSION, RunRecord
from orderlib.record.step_rows import StepRow, steps_frame
from orderlib.report.page import render_report
from orderlib.report.steps_figure import steps_figure

RESULT, GAMMA, FIGURE, REPORT = "result.json", "gamma.parquet", "omega.png", "report.html"
STEPS_TABLE, STEPS_FIGURE = "steps.csv", "steps.png"


def write_outputs(record: RunRecord, folder: Path) -> list[Path]:
    """Write all the files, or on a full disk leave the folder as it was. result.json appears last."""
    contents = {RESULT: (record.model_dump_json(indent=1) + "\n").encode()}
    if record.result:
        record.result.gamma.write_parquet(table := io.BytesIO())
        contents[GAMMA] = table.getvalue()
    return write_together(folder, contents | _views(record))


def write_comparison(rows: Sequence[StepRow], tolerance: float, simulated: bool, folder: Path) -> list[Path]:
    """The table and the figure of `run --steps`."""
    steps_figure(rows, tolerance, simulated).savefig(image := io.BytesIO(), format="png", dpi=150)
    return write_together(
        folder, {STEPS_TABLE: steps_frame(rows).write_csv().encode(), STEPS_FIGURE: image.getvalue()}
    )


def rebuild_report(folder: Path | str) -> list[Path]:
    """Draw omega.png and report.html again, from result.json alone."""
    return write_together(Path(folder), _views(load_record(folder)))


def load_record(folder: Path | str) -> RunRecord:
    path = Path(folder) / RESULT
    try:
        saved = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Name the --out folder of a run."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}. Run the cohort again.") from None
    found = saved.get("format_version") if isinstance(saved, dict) else None
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {found}, and this version reads {FORMAT_VERSION}. Upgrade mdp-order."
        )
    try:
        return RunRecord.model_validate(saved)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the whole file"
        raise InputError(f"{path} is not a result of mdp-order ({place}: {fault['msg']}).") from None


def _views(record: RunRecord) -> dict[str, bytes]:
    image = io.BytesIO()
    simulated = record.cohort.simulated
    figure = curves_figure(record.curves(), simulated=simulated)
    figure.savefig(image, format="png", dpi=150)
    return {FIGURE: image.getvalue(), REPORT: render_report(record).encode()}
