"""Warn of oddities in a table: an assumed encoding, short rows, and columns that were not read."""

import re

import polars as pl

from orderlib.cohort.files.decoding import LEGACY_ENCODING
from orderlib.cohort.files.sheet import FILE_NUMBER, PLACES_IN_FILE, Sheet, cell
from orderlib.cohort.layouts.columns import name_and_unit
from orderlib.cohort.layouts.plans import Table
from orderlib.cohort.layouts.rows import file_warnings
from orderlib.cohort.notes import Notes, total, warning
from orderlib.cohort.settings import variable_key
from orderlib.cohort.variables import plain_name
from orderlib.phrases import counted, listed, printable

#: The plain names of a column that says when something stops.
_END = re.compile(
    r"(drug|infusion|time|date)?(end|ended|stop|stopped|finish|finished|until)(date)?(time|timestamp|offset|at|ts)?"
)
#: GluPredKit's own bookkeeping, and the columns that `check --hourly` derives.
_NOT_DATA = ("is_test", "date_utc", "insulin_type", "action", "glucose_readings")


def oddities(table: Table, rows: pl.DataFrame, events: pl.DataFrame) -> Notes:
    """Collect a table's warnings. `rows` are its rows with patients and times, and `events` their events."""
    sheet = table.sheet
    return _assumed_encoding(sheet, rows, events) + _short_rows(sheet, rows) + _unread(table, events)


def _assumed_encoding(sheet: Sheet, rows: pl.DataFrame, events: pl.DataFrame) -> Notes:
    texts = (each.cast(pl.String) for each in (rows["patient"], events["label"]))
    if not (sheet.assumed_encoding and any(each.str.contains(r"[^\x00-\x7f]").any() for each in texts)):
        return Notes()
    return warning(
        f"{sheet.origin.file.name} is not UTF-8, so {LEGACY_ENCODING} was assumed. "
        "If ids or labels look wrong, set encoding."
    )


def _short_rows(sheet: Sheet, rows: pl.DataFrame) -> Notes:
    short = rows.filter(pl.col("place").is_in(sheet.short_lines)).drop_nulls("time")
    files = short.group_by(FILE_NUMBER).agg(pl.len(), pl.col("place").min())
    return total(
        warning(
            f"{sheet.every_file[number].name} has {counted(size, 'row')} with fewer fields than the header, "
            f"first on line {place % PLACES_IN_FILE}. The last cells were taken as empty; check that no "
            "value has slipped into the wrong column."
        )
        for number, size, place in files.iter_rows()
    )


def _unread(table: Table, events: pl.DataFrame) -> Notes:
    """Warn of unread columns, above all of end times, without which a rate wrongly holds until the next."""
    sheet, notes = table.sheet, Notes()
    unread = {at: label for at, label in enumerate(sheet.header) if at not in table.layout.used}
    if names := [label for label in unread.values() if label and label not in _NOT_DATA]:
        notes += warning(f"Columns that no variable names were not read: {listed(names)}.")
    ends = [at for at, label in unread.items() if _END.fullmatch(plain_name(name_and_unit(label)[0]))]
    for name, variable in table.plan.variables.items() if ends else ():
        if variable.aggregation != "rate" or variable.end_sources:
            continue
        rates = events.filter(pl.col("variable") == name, pl.col("value") != 0)
        endless = rates.filter(pl.col("end").count().over(FILE_NUMBER) == 0).with_columns(FILE_NUMBER)
        for at in ends:
            filled = sheet.cells.filter(cell(at).is_not_null()).select(FILE_NUMBER)
            notes += file_warnings(
                sheet,
                endless.join(filled, on="file_number", how="semi"),
                f": each rate of {name} runs on until the next, as no setting names the column "
                f"{printable(unread[at])}. If it says when they stop, "
                f'set {variable_key(name)}.end_column = "{printable(unread[at])}".',
            )
            endless = endless.join(filled, on="file_number", how="anti")
    return notes
