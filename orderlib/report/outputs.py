"""The files of a run. Each appears whole or not at all."""

import io
import json
from contextlib import ExitStack
from pathlib import Path

import polars as pl
from pydantic import ValidationError

from orderlib.errors import InputError
from orderlib.figures.curves import curves_figure
from orderlib.files import whole_file
from orderlib.report.page import render_report
from orderlib.report.record import FORMAT_VERSION, RunRecord

RESULT, GAMMA, FIGURE, REPORT = "result.json", "gamma.parquet", "omega.png", "report.html"


def write_outputs(record: RunRecord, gamma: pl.DataFrame, folder: Path) -> list[Path]:
    """Write all four files, or on a full disk leave the folder as it was. result.json appears last."""
    table = io.BytesIO()
    gamma.write_parquet(table)
    result = record.model_dump_json(indent=1) + "\n"
    return _write(Path(folder), {RESULT: result.encode(), GAMMA: table.getvalue(), **_views(record)})


def rebuild_report(folder: Path | str) -> list[Path]:
    """Draw omega.png and report.html again, from result.json alone."""
    return _write(Path(folder), _views(load_record(folder)))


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


def _write(folder: Path, contents: dict[str, bytes]) -> list[Path]:
    """Nothing takes its place until everything is written; then the last goes first."""
    with ExitStack() as unfinished:
        for name, content in contents.items():
            unfinished.enter_context(whole_file(folder / name)).write_bytes(content)
    return [folder / name for name in contents]
