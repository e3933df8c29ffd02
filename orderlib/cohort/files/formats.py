"""Any file that holds tables, as sheets. Workbooks and Parquet are read here."""

import io
import re
import zipfile
from dataclasses import replace
from itertools import islice

import polars as pl

from orderlib.cohort.files.datafile import READ_FAULTS, DataFile, check_archive
from orderlib.cohort.files.delimited import read_delimited, read_text
from orderlib.cohort.files.records import read_json
from orderlib.cohort.files.sheet import (
    HEADER_ROWS,
    PREVIEW_ROWS,
    Origin,
    Score,
    Sheet,
    best_header,
    check_cells,
    make_sheet,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.phrases import listed, printable

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".txt")
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
MAX_SHEET_CELLS = 60_000_000
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:')


def read_sheets(file: DataFile, settings: CohortSettings, score: Score, preview: bool = False) -> list[Sheet]:
    """The file's tables, or their first rows. Its content decides its kind, since names often mislead."""
    head = file.head()
    if head.startswith(b"PAR1"):
        return [_parquet(file, preview)]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(file, settings, score, preview)
    if file.suffix in PARQUET_SUFFIXES:
        raise file.error("the file is not Parquet, or it is damaged. Write it again.")
    if file.suffix in JSON_SUFFIXES or _JSON_START.match(head):
        # Even a preview reads it all, since a field may first appear in the last record.
        text, assumed = read_text(file, settings)
        sheets = [replace(sheet, assumed_encoding=assumed) for sheet in read_json(file, text)]
    else:
        sheets = read_delimited(file, settings, score, preview)
    return [sheet for sheet in sheets if sheet.name in settings.sheet] or sheets


def _workbook(file: DataFile, settings: CohortSettings, score: Score, preview: bool) -> list[Sheet]:
    import fastexcel

    data = file.read()
    try:
        if data.startswith(b"PK"):
            _check_workbook_size(file, data)
        book = fastexcel.read_excel(data)
        absent = set(settings.sheet) - set(book.sheet_names)
        if absent:
            raise file.error(
                f"there is no sheet {listed(absent)}. The sheets are {listed(book.sheet_names)}."
            )
        rows = PREVIEW_ROWS if preview else None
        grids = [
            book.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes="string")
            for name in settings.sheet or book.sheet_names
        ]
        frames = {
            grid.name: grid.to_polars() for grid in grids if settings.sheet or grid.visible == "visible"
        }
    except (fastexcel.FastExcelError, *READ_FAULTS):
        raise file.error(
            "the workbook is damaged, cut short or locked by a password. Save it again."
        ) from None

    sheets = []
    for name, grid in frames.items():
        if grid.is_empty():
            continue
        top = [[cell or "" for cell in row] for row in grid.head(HEADER_ROWS).rows()]
        _, index = best_header(top, score)
        grid.columns = [str(at) for at in range(grid.width)]
        origin = Origin(file, f'sheet "{printable(name)}", row', typed=True)
        sheets.append(make_sheet(origin, top[index], grid.with_row_index("place", 1).slice(index + 1), name))
    if not sheets:
        raise file.error("the workbook is empty. Copy it again, or remove it.")
    return sheets


def _check_workbook_size(file: DataFile, data: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could take all memory."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_archive(file, archive, len(data))
    for member in archive.namelist():
        if "worksheets/" in member:
            content = archive.read(member)
            letters = re.findall(rb'c r="([A-Z]{2,3})\d', content)
            columns = max((26 ** (len(name) - 1) * (name[0] - 63) for name in set(letters)), default=26)
            last_row = re.search(rb'r="(\d+)"', content[content.rfind(b"row r=") :])
            if last_row and columns * int(last_row[1]) > MAX_SHEET_CELLS:
                raise file.error("a sheet reaches over too many cells. Clear those far from the table.")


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
        frame = pl.DataFrame(table.rename_columns([str(at) for at in range(table.num_columns)]))
        cells = frame.select(_as_text(at, kind).alias(str(at)) for at, kind in enumerate(frame.dtypes))
    except (pyarrow.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, *READ_FAULTS):
        raise file.error("the Parquet file is damaged or cut short. Write it again.") from None
    return make_sheet(Origin(file, "row", typed=True), table.column_names, cells.with_row_index("place", 1))


def _as_text(index: int, kind: pl.DataType) -> pl.Expr:
    column = pl.nth(index)
    if kind.is_nested() or kind in (pl.Binary, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit("?"))
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if isinstance(kind, pl.Duration):
        return column.dt.total_seconds().cast(pl.String)
    if kind.is_float():  # Text keeps a 32-bit 0.1 as 0.1, and an id 7.0 must read as 7.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)
