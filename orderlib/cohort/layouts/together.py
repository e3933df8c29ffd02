"""Reads many small tables of one header at once, and gives each the events that it would give alone.

Whatever the readers of tables decide for a file, they decide by `FILE_NUMBER`, or the file is left out here.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from orderlib.cohort.cells.times import plain_times
from orderlib.cohort.events import Events, Ledger, Outcome, as_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.joined import SmallTable, joined_sheet
from orderlib.cohort.files.sheet import FILE_NUMBER, Sheet
from orderlib.cohort.layouts.columns import GLUPREDKIT
from orderlib.cohort.layouts.feeds import column_named
from orderlib.cohort.layouts.plans import Plans, Table
from orderlib.cohort.layouts.rows import cell, plain_row_times, time_cells
from orderlib.cohort.layouts.tables import laid_out, table_events, unread_end_columns, warn_of_unread_columns
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError

#: So few files are read one by one, rather than halved again in search of the unusual one.
_FEW = 16


class _Ledgers(Ledger):
    """Books each row to its own file's ledger. A warning cannot be traced to its file, and stays here."""

    def __init__(self, files: int) -> None:
        super().__init__()
        self.each = [Ledger() for _ in range(files)]

    def count(self, rows: pl.DataFrame, outcome: Outcome, cause: str) -> None:
        for file, patient, name, number in rows.group_by(FILE_NUMBER, "patient", "variable").len().rows():
            self.each[file].counts[patient, outcome, f"{name}: {cause}"] += number

    def note_unread(self, rows: pl.DataFrame, is_number: pl.Expr) -> None:
        for file, code, numbers in rows.group_by(FILE_NUMBER, "code").agg(is_number.sum()).rows():
            self.each[file].unread.add(code)
            if numbers:
                self.each[file].numbers[code] += numbers

    def note_matched(self, rows: pl.DataFrame, column: str, value: str) -> None:
        for file in rows.select(FILE_NUMBER.unique()).to_series():
            self.each[file].matched.add((column, value))


def model_of(file: DataFile, plans: Plans) -> Table | None:
    """The start of the file's table, if files of its likeness can be read together."""
    try:
        tables = laid_out(plans.sheets(file, preview=True), plans)
    except InputError:
        return None
    for table in tables:
        spacing_matters = table.plan.settings.stamps == "end" or table.layout.format == GLUPREDKIT
        if table.is_model and not (spacing_matters or unread_end_columns(table.sheet, table.layout)):
            return table
    return None


def read_together(
    tables: Sequence[SmallTable], model: Table, settings: CohortSettings
) -> list[Events | None]:
    """Each table's events, or None for one that must be read alone, as one with a fault or a warning must."""
    with suppress(InputError):
        if found := _read_joined(tables, model, settings):
            return found
    if len(tables) <= _FEW:
        return [None] * len(tables)
    half = len(tables) // 2
    return read_together(tables[:half], model, settings) + read_together(tables[half:], model, settings)


def _read_joined(
    tables: Sequence[SmallTable], model: Table, settings: CohortSettings
) -> list[Events | None] | None:
    """Gives None for a warning, and raises InputError for a fault. Neither shows whose it is."""
    sheet = joined_sheet(tables, model.sheet.origin.separator)
    unusual = sheet.cells.filter(~_plain_rows(replace(model, sheet=sheet))).select(FILE_NUMBER.unique())
    sheet = replace(sheet, cells=sheet.cells.filter(~FILE_NUMBER.is_in(unusual.to_series().implode())))
    found: list[Events | None] = [None] * len(tables)
    if sheet.cells.is_empty():
        return found
    ledgers = _Ledgers(len(tables))
    rows = table_events(replace(model, sheet=sheet), settings, ledgers)
    if ledgers.warnings:
        return None
    warn_of_unread_columns(sheet, model.layout, ledgers)

    rows = rows.with_columns(FILE_NUMBER).sort("file_number", maintain_order=True)
    names = pl.Series([table.file.name for table in tables], dtype=pl.Categorical)
    events = as_events(rows.with_columns(file=names.gather(rows["file_number"]))).rechunk()
    start = 0
    for length, number in rows["file_number"].rle().struct.unnest().rows():
        ledger = ledgers.each[number]
        ledger.add(ledgers)
        name = tables[number].file.name
        found[number] = Events(model.layout.format, events.slice(start, length), ledger, (name,))
        start += length
    return found


def _plain_rows(table: Table) -> pl.Series:
    """Whether a row's times and numbers mean the same whatever other rows stand beside it."""
    sheet, layout, settings = table.sheet, table.layout, table.plan.settings
    plain = plain_row_times(sheet, layout, settings).is_not_null()
    for index in _end_columns(table):
        ends = sheet.cells.select(time_cells(cell(index))).to_series()
        # Ends are parsed along with the starts, whose first one sets the form.
        both = pl.concat([sheet.column(layout.time[-1]).head(1), ends])
        plain &= (
            ends.is_null() | plain_times(both, sheet.origin, settings.time_format, True)[1:].is_not_null()
        )
    if settings.decimal is None:
        plain &= ~_shows_decimal_mark(sheet, {layout.value, *layout.columns, *layout.helpers})
    return plain


def _end_columns(table: Table) -> set[int]:
    names = filter(None, (feed.entry.end_column for feed in table.plan.feeds))
    columns = [table.layout.end, *(column_named(table.sheet.header, name) for name in names)]
    return {index for index in columns if index is not None}


def _shows_decimal_mark(sheet: Sheet, columns: set[int | None]) -> pl.Series:
    """Whether a row has a number whose mark only the rest of its file can explain."""
    marks = "[.,]" if sheet.origin.semicolons else ","
    doubtful = (cell(index).str.contains(rf"\d{marks}|{marks}\d") for index in columns)
    return sheet.cells.select(pl.any_horizontal(pl.col("place").is_null(), *doubtful).fill_null(False))[:, 0]
