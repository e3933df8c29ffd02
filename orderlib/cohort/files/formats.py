"""Any file that holds tables, as sheets. Parquet is read here."""

import re
from dataclasses import replace
from itertools import islice
from typing import Any

import polars as pl

from orderlib.cohort.files.datafile import READ_FAULTS, DataFile
from orderlib.cohort.files.delimited import read_delimited, read_text
from orderlib.cohort.files.records import read_json
from orderlib.cohort.files.sheet import (
    PREVIEW_ROWS,
    Origin,
    Score,
    Sheet,
    check_cells,
    make_sheet,
)
from orderlib.cohort.files.statistical import STATISTICAL_KINDS, read_statistical, statistical_kind
from orderlib.cohort.files.workbook import read_workbook
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".txt")
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
STATISTICAL_SUFFIXES = tuple(STATISTICAL_KINDS)
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:')


def read_sheets(file: DataFile, settings: CohortSettings, score: Score, preview: bool = False) -> list[Sheet]:
    """The file's tables, or their first rows. Its content decides its kind, since names often mislead."""
    head = file.head()
    if head.startswith(b"PAR1"):
        return [_parquet(file, preview)]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(file, settings, score, preview)
    if kind := statistical_kind(file, head):
        return [read_statistical(file, kind, settings, preview)]
    if file.suffix in PARQUET_SUFFIXES:
        raise file.error("the file is not Parquet, or it is damaged. Write it again.")
    if file.suffix in JSON_SUFFIXES or _JSON_START.match(head):
        # Even a preview reads it all, since a field may first appear in the last record.
        text, assumed = read_text(file, settings)
        sheets = [replace(sheet, assumed_encoding=assumed) for sheet in read_json(file, text)]
    else:
        sheets = read_delimited(file, settings, score, preview)
    return [sheet for sheet in sheets if sheet.name in settings.sheet] or sheets


def _parquet(file: DataFile, preview: bool) -> Sheet:
    # Arrow reports damage as an error, where polars' own reader prints a panic.
    import pyarrow
    import pyarrow.parquet

    data = file.read()
    try:
        stored = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), page_checksum_verification=True)
        check_cells(file, stored.metadata.num_rows * stored.metadata.num_columns)
        batches = islice(stored.iter_batches(PREVIEW_ROWS), 1) if preview else stored.iter_batches()
        table = pyarrow.Table.from_batches(batches, stored.schema_arrow)
        table.validate(full=True)
        frame = pl.DataFrame(pyarrow.table({str(at): _plain(each) for at, each in enumerate(table.columns)}))
        cells = frame.select(_as_text(at, kind).alias(str(at)) for at, kind in enumerate(frame.dtypes))
    except InputError:
        raise
    except (pyarrow.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, *READ_FAULTS):
        raise file.error("the Parquet file is damaged or cut short. Write it again.") from None
    return make_sheet(Origin(file, "row", typed=True), table.column_names, cells.with_row_index("place", 1))


def _plain(column: Any) -> Any:
    """An Arrow column in a type that polars takes. It knows no zone such as +05:30."""
    import pyarrow
    import pyarrow.compute

    if isinstance(column.type, pyarrow.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if pyarrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pyarrow.types.is_nested(column.type):
        return pyarrow.compute.if_else(column.is_valid(), "?", None)
    if pyarrow.types.is_timestamp(column.type) and column.type.tz:
        return column.cast(pyarrow.timestamp(column.type.unit, "UTC"))
    if pyarrow.types.is_decimal256(column.type):
        return column.cast(pyarrow.string())
    return column


def _as_text(index: int, kind: pl.DataType) -> pl.Expr:
    column = pl.nth(index)
    if kind in (pl.Binary, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit("?"))
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if isinstance(kind, pl.Duration):
        return column.dt.total_seconds().cast(pl.String)
    if kind.is_float():  # Text keeps a 32-bit 0.1 as 0.1, and an id 7.0 must read as 7.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)
