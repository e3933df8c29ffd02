"""Load a cohort's tables as typed columns: all their rows, or an evenly spread sample of a huge cohort."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.search import Search
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.plans import Plans
from orderlib.cohort.proposal.columns import Column, as_column
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError

#: Limits on the sample, which keep a proposal to seconds. The trial of the settings reads everything.
MOST_FILES, MOST_ROWS, MOST_CELLS = 600, 200_000, 5_000_000
#: Rows are sampled in this many runs of consecutive rows, which preserves their order and spacing.
_RUNS = 20
#: This many files with similar names count as one table, even if their columns differ.
_FAMILY = 4

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Table:
    """The sheets that have one layout, one under the other."""

    columns: tuple[Column, ...]
    #: The file and the name of each sheet, and for each row the number of its sheet.
    files: tuple[DataFile, ...]
    sheet_names: tuple[str, ...]
    sheet_of_row: np.ndarray
    #: The names that all its sheets have.
    header: tuple[str, ...]

    @property
    def rows(self) -> int:
        return len(self.sheet_of_row)

    @property
    def label(self) -> str:
        return self.files[0].name + (" and similar files" if len(set(self.files)) > 1 else "")


@dataclass(frozen=True)
class Sample:
    tables: list[Table]  #: the largest first
    unreadable: dict[DataFile, InputError]
    #: Whether it holds every row of the cohort.
    is_whole: bool


def cohort_files(path: Path, settings: CohortSettings) -> list[DataFile]:
    """The files that may hold tables. XML has readers of its own."""
    files = Search(settings, named_directly=not path.is_dir()).files(path)
    return [file for file in files if file.suffix != ".xml"]


def take_sample(files: list[DataFile], settings: CohortSettings) -> Sample:
    chosen = _even_files(files)
    plans, unreadable, is_whole = Plans(settings), {}, len(chosen) == len(files)
    by_header: dict[frozenset[str], list[Sheet]] = defaultdict(list)
    for file in chosen:
        try:
            for sheet, is_cut in _sheets(file, plans):
                is_whole &= not is_cut
                if sheet.cells.height:
                    by_header[frozenset(sheet.header)].append(sheet)
        except InputError as fault:
            unreadable[file] = fault
    tables = []
    for sheets in _families(list(by_header.values())):
        tables.append(_table(sheets, settings))
        is_whole &= tables[-1].rows == sum(sheet.cells.height for sheet in sheets)
    return Sample(sorted(tables, key=lambda table: -table.rows), unreadable, is_whole)


def _sheets(file: DataFile, plans: Plans) -> Iterator[tuple[Sheet, bool]]:
    """Yield the file's sheets, each with whether it was sampled.

    A large table is sampled from some pieces.
    """
    kept: list[list[Sheet]] = []
    stride = 1
    for number, piece in enumerate(plans.pieces(file)):
        if number % stride == 0:
            kept.append(piece)
        if number:
            kept = [[_opening(sheet) for sheet in each] for each in kept]
        if len(kept) > 2 * _RUNS:
            kept, stride = kept[::2], 2 * stride
    for sheet in (sheet for piece in kept for sheet in piece):
        cells = _even_rows(sheet.cells, _most_rows(len(sheet.header)))
        yield replace(sheet, cells=cells), len(kept) > 1 or cells.height < sheet.cells.height


def _most_rows(columns: int) -> int:
    return min(MOST_ROWS, MOST_CELLS // columns)


def _opening(sheet: Sheet) -> Sheet:
    most = _most_rows(len(sheet.header)) // _RUNS
    if sheet.cells.height <= most:
        return sheet
    # A slice still holds the text of all rows, until it is written anew.
    return replace(sheet, cells=sheet.cells.head(most).with_columns(pl.col(pl.String) + ""))


def _evenly(items: Sequence[Item], most: int) -> list[Item]:
    count = min(most, len(items))
    return [items[at * len(items) // count] for at in range(count)]


def _name_shape(file: DataFile) -> str:
    return re.sub(r"\d+", "0", file.plain.name)


def _even_files(files: list[DataFile]) -> list[DataFile]:
    """Sample each pattern of file name separately, so that a lone table of outcomes is not missed."""
    if len(files) <= MOST_FILES:
        return files
    shapes = defaultdict(list)
    for file in files:
        shapes[_name_shape(file)].append(file)
    quota = max(MOST_FILES // len(shapes), 1)
    return _evenly([file for alike in shapes.values() for file in _evenly(alike, quota)], MOST_FILES)


def _even_rows(cells: pl.DataFrame, most: int) -> pl.DataFrame:
    if cells.height <= most:
        return cells
    return pl.concat(cells.slice(at * cells.height // _RUNS, max(most // _RUNS, 1)) for at in range(_RUNS))


def _families(groups: list[list[Sheet]]) -> list[list[Sheet]]:
    """Merge similarly named files, since each stay's file may have only the columns measured in that stay."""
    by_shape = defaultdict(list)
    for sheets in groups:
        by_shape[_name_shape(sheets[0].origin.file), sheets[0].name, sheets[0].header[0]].append(sheets)
    families = []
    for alike in by_shape.values():
        joined = [sheet for sheets in alike for sheet in sheets]
        families += [joined] if len(joined) >= _FAMILY else alike
    return families


def _table(sheets: list[Sheet], settings: CohortSettings) -> Table:
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.header))
    frames = [
        sheet.cells.select(
            *(pl.col(str(at)).alias(str(names.index(name))) for name, at in _places(sheet.header).items()),
            sheet=pl.lit(number),
        )
        for number, sheet in enumerate(sheets)
    ]
    cells = _even_rows(pl.concat(frames, how="diagonal"), _most_rows(len(names)))
    origin = sheets[0].origin
    return Table(
        tuple(as_column(name, cells[str(at)], origin, settings.missing) for at, name in enumerate(names)),
        tuple(sheet.origin.file for sheet in sheets),
        tuple(sheet.name for sheet in sheets),
        cells["sheet"].to_numpy().astype(np.int64),
        tuple(name for name in names if name and all(name in sheet.header for sheet in sheets)),
    )


def _places(header: Sequence[str]) -> dict[str, int]:
    return {name: header.index(name) for name in header}
