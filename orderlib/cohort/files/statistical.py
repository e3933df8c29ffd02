"""Read Stata, SAS and SPSS files through ReadStat."""

import io
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from orderlib.cohort.files.datafile import MAX_PACKING_RATIO, DataFile
from orderlib.cohort.files.decoding import LEGACY_ENCODING
from orderlib.cohort.files.sheet import (
    MAX_CELLS,
    PREVIEW_ROWS,
    Blank,
    Origin,
    Sheet,
    check_cells,
    make_sheet,
)
from orderlib.cohort.files.typed_times import declared_type, stays_number, time_texts
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError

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
    try:
        (columns, meta), is_bytes = _load(file, kind, settings.encoding, preview), False
    except InputError:
        # A note that was cut within a character must not stop the file. Latin-1 can decode any bytes.
        if settings.encoding or not _is_unicode(file, kind):
            raise
        (columns, meta), is_bytes = _load(file, kind, "ISO-8859-1", preview), True
    text = _decoded if is_bytes else _text
    cells, blanks, labels = [], [], {}
    for at, (name, values) in enumerate(columns.items()):
        codes = _missing_codes(values, meta, name)
        if rows := tuple(row for row, value in enumerate(values, 1) if value in codes) if codes else ():
            values = [None if value in codes else value for value in values]
            blanks.append(Blank(at, rows, MISSING_CODE))
        storage = meta.readstat_variable_types.get(name)
        declared = declared_type(STATISTICAL_KINDS[kind][0], meta.original_variable_types.get(name))
        if declared and storage != "string" and not stays_number(name or "", declared, settings):
            cells.append(
                time_texts(pl.Series(values, dtype=pl.Float64, strict=False), declared).alias(str(at))
            )
            continue
        if named := meta.variable_value_labels.get(name):
            labels[at] = {
                text(code) or "": (text(label) or "").strip()
                for code, label in named.items()
                if label.strip()
            }
        cells.append(pl.Series(str(at), [text(value) for value in _as_entered(values, storage)], pl.String))
    frame = pl.DataFrame(cells).with_row_index("place", 1)
    sheet = make_sheet(Origin(file, "row", typed=True), [text(name) or "" for name in columns], frame)
    return replace(sheet, blanks=tuple(blanks), labels=labels, assumed_encoding=is_bytes)


def _is_unicode(file: DataFile, kind: str) -> bool:
    """Whether the file's text is taken for UTF-8: it says so, or it names no encoding."""
    import pyreadstat

    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        _, meta = getattr(pyreadstat, STATISTICAL_KINDS[kind][1])(io.BytesIO(file.read()), metadataonly=True)
        return meta.file_encoding in (None, "UTF-8")
    return False


def _load(file: DataFile, kind: str, encoding: str | None, preview: bool) -> tuple[dict[str, list[Any]], Any]:
    import pyreadstat

    program, function = STATISTICAL_KINDS[kind]
    data = file.read()
    # pyreadstat converts only a fixed list of display formats, and fails on one impossible date.
    options: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
    if encoding and kind != ".por":
        options["encoding"] = encoding
    damaged = file.error(
        f"the {program} file is damaged, cut short or in another encoding. Save it again, or set encoding."
    )

    def read(**more: Any) -> tuple[dict[str, list[Any]], Any]:
        try:
            with warnings.catch_warnings(action="ignore"):
                return getattr(pyreadstat, function)(io.BytesIO(data), **options, **more)
        except Exception:  # Damage surfaces as errors of many types, from codecs among them.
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
    """Restore 32-bit floats to the decimals that were entered: 0.1, and not 0.10000000149."""
    if storage != "float":
        return values
    return [float(str(np.float32(value))) if isinstance(value, float) else value for value in values]


def _text(value: Any) -> str | None:
    if value is None or value != value:
        return None
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _decoded(value: Any) -> str | None:
    """The text of a value that was read as Latin-1, in a file that is mostly UTF-8."""
    if not isinstance(value, str):
        return _text(value)
    stored = value.encode("latin-1", "replace")
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode(LEGACY_ENCODING, "replace")
