"""Read Excel and OpenDocument workbooks, keeping the full precision of their numbers."""

import io
import re
import zipfile
from collections import defaultdict
from typing import TYPE_CHECKING

import polars as pl

from orderlib.cohort.files.datafile import READ_FAULTS, DataFile, check_archive
from orderlib.cohort.files.sheet import (
    HEADER_ROWS,
    PREVIEW_ROWS,
    Blank,
    Origin,
    Score,
    Sheet,
    best_header,
    make_sheet,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

if TYPE_CHECKING:
    from fastexcel import ExcelReader

MAX_SHEET_CELLS = 60_000_000
ERROR_CELL = "error cell such as #DIV/0! or #N/A"


def read_workbook(file: DataFile, settings: CohortSettings, score: Score, preview: bool) -> list[Sheet]:
    """The visible sheets, or those that the settings name."""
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
        grids = {
            name: _grid(book, name, preview, hidden_too=bool(settings.sheet))
            for name in settings.sheet or book.sheet_names
        }
    except InputError:
        raise
    except (fastexcel.FastExcelError, *READ_FAULTS):
        raise file.error(
            "the workbook is damaged, cut short or locked by a password. Save it again."
        ) from None

    sheets = []
    for name, (grid, errors) in grids.items():
        if grid.is_empty():
            continue
        top = [[cell or "" for cell in row] for row in grid.head(HEADER_ROWS).rows()]
        _, index = best_header(top, score)
        origin = Origin(file, f'sheet "{printable(name)}", row', typed=True)
        cells = grid.with_row_index("place", 1).slice(index + 1)
        sheets.append(make_sheet(origin, top[index], cells, name, errors))
    if not sheets:
        raise file.error("the workbook is empty. Copy it again, or remove it.")
    return sheets


def _grid(
    book: "ExcelReader", name: str, preview: bool, hidden_too: bool
) -> tuple[pl.DataFrame, tuple[Blank, ...]]:
    """A sheet's cells as text, and where its error cells are."""
    rows = PREVIEW_ROWS if preview else None
    loaded = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes="string")
    if not loaded.width or not (hidden_too or loaded.visible == "visible"):
        return pl.DataFrame(), ()
    batch, faults = loaded.to_arrow_with_errors()
    grid = pl.DataFrame(batch)
    grid.columns = [str(at) for at in range(grid.width)]
    errors = defaultdict(list)
    for fault in faults.errors if faults else ():
        row, column = fault.offset_position
        errors[column].append(row + 1)
    if not preview:
        # As text, numbers come rounded to nine decimals. As numbers, ids lose their leading zeros.
        numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
        grid = grid.select(
            pl.when(text.cast(pl.Float64, strict=False) != exact)
            .then(exact.cast(pl.String))
            .otherwise(text)
            .alias(text.name)
            for text, exact in zip(grid, numbers, strict=True)
        )
    return grid, tuple(Blank(column, tuple(places), ERROR_CELL) for column, places in errors.items())


def _check_workbook_size(file: DataFile, data: bytes) -> None:
    """Refuse a sheet with a far-off cell.

    It would be loaded as a full rectangle, and could take all memory.
    """
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_archive(file, archive, len(data))
    for member in archive.namelist():
        if "worksheets/" in member:
            content = archive.read(member)
            letters = re.findall(rb' r="([A-Za-z]{2,30})', content)
            columns = max(
                (26 ** (len(name) - 1) * (name.upper()[0] - 63) for name in set(letters)), default=26
            )
            rows = max(
                (int(row[1]) for row in re.finditer(rb' r="[A-Za-z]*(\d{4,30})', content)), default=999
            )
            if columns * rows > MAX_SHEET_CELLS:
                raise file.error("a sheet reaches over too many cells. Clear the cells far from the table.")
