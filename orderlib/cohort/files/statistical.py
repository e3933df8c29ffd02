"""Stata, SAS and SPSS files, through ReadStat."""

import io
import warnings
from dataclasses import replace
from datetime import date, time
from typing import Any

import numpy as np
import polars as pl

from orderlib.cohort.files.datafile import MAX_PACKING_RATIO, DataFile
from orderlib.cohort.files.sheet import (
    MAX_CELLS,
    PREVIEW_ROWS,
    Blank,
    Origin,
    Sheet,
    check_cells,
    make_sheet,
)
from orderlib.cohort.settings import CohortSettings

#: Each suffix's program, and the function of pyreadstat that reads it.
STATISTICAL_KINDS = {
    ".dta": ("Stata", "read_dta"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
}
_SIGNATURES = {
    b"<stata_dta>": ".dta",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
    b"HEADER RECORD*******LIB": ".xpt",
    b"$FL2": ".sav",
    b"$FL3": ".zsav",
}
MISSING_CODE = "code that the file declares as missing"


def statistical_kind(file: DataFile, head: bytes) -> str | None:
    """The suffix that the file's content calls for, or else its own. None for other kinds of file."""
    own = file.suffix if file.suffix in STATISTICAL_KINDS else None
    return next((suffix for start, suffix in _SIGNATURES.items() if head.startswith(start)), own)


def read_statistical(file: DataFile, kind: str, settings: CohortSettings, preview: bool) -> Sheet:
    """The table, with codes in its cells and their labels beside it. Declared missing codes are blank."""
    columns, meta = _load(file, kind, settings.encoding, preview)
    cells, blanks, labels = [], [], {}
    for at, (name, values) in enumerate(columns.items()):
        texts = [_text(value) for value in _as_entered(values, meta.readstat_variable_types.get(name))]
        codes = _missing_codes(values, meta, name)
        rows = tuple(row for row, value in enumerate(values, 1) if value in codes) if codes else ()
        for row in rows:
            texts[row - 1] = None
        if rows:
            blanks.append(Blank(at, rows, MISSING_CODE))
        if named := meta.variable_value_labels.get(name):
            labels[at] = {_text(code) or "": label.strip() for code, label in named.items() if label.strip()}
        cells.append(pl.Series(str(at), texts, pl.String))
    frame = pl.DataFrame(cells).with_row_index("place", 1)
    sheet = make_sheet(Origin(file, "row", typed=True), [name or "" for name in columns], frame)
    return replace(sheet, blanks=tuple(blanks), labels=labels)


def _load(file: DataFile, kind: str, encoding: str | None, preview: bool) -> tuple[dict[str, list[Any]], Any]:
    import pyreadstat

    program, function = STATISTICAL_KINDS[kind]
    data = file.read()
    options: dict[str, Any] = {"output_format": "dict"}
    if encoding and kind != ".por":
        options["encoding"] = encoding
    damaged = file.error(
        f"the {program} file is damaged, cut short or in another encoding. Save it again, or set encoding."
    )

    def read(**more: Any) -> tuple[dict[str, list[Any]], Any]:
        try:
            with warnings.catch_warnings(action="ignore"):
                return getattr(pyreadstat, function)(io.BytesIO(data), **options, **more)
        except Exception:  # Damage surfaces as errors of many types, from dates and codecs among them.
            raise damaged from None

    _, meta = read(metadataonly=True)
    width, height = max(meta.number_columns or 0, 1), meta.number_rows or 0
    check_cells(file, width * height)
    if width * height > MAX_PACKING_RATIO * len(data):  # Room for the rows is taken before they are read.
        raise damaged
    if kind not in (".xpt", ".por"):
        options["user_missing"] = True
    columns, meta = read(row_limit=PREVIEW_ROWS if preview else MAX_CELLS // width + 1)
    check_cells(file, sum(map(len, columns.values())))
    if len({len(values) for values in columns.values()}) > 1:
        raise damaged
    return columns, meta


def _missing_codes(values: list[Any], meta: Any, name: str) -> set[Any]:
    """Stata's and SAS's .a to .z, and the values in SPSS's declared ranges."""
    codes = set(meta.missing_user_values.get(name, ()))
    for span in meta.missing_ranges.get(name, ()):
        low, high = span["lo"], span["hi"]
        kind = str if isinstance(low, str) else int | float if isinstance(low, int | float) else type(low)
        if low is not None and high is not None:
            codes |= {value for value in set(values) if isinstance(value, kind) and low <= value <= high}
    return codes


def _as_entered(values: list[Any], storage: str | None) -> list[Any]:
    """Stata's usual 32-bit 0.1 is 0.1, and not 0.10000000149."""
    if storage != "float":
        return values
    return [float(str(np.float32(value))) if isinstance(value, float) else value for value in values]


def _text(value: Any) -> str | None:
    if value is None or value != value:
        return None
    if isinstance(value, date | time):
        return value.isoformat()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
