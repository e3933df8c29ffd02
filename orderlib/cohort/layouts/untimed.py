"""Give times to tables that have no time column: rows taken in order, or one column for each wave."""

import re

import polars as pl

from orderlib.cohort.cells.numbers import MISSING, is_listed
from orderlib.cohort.events import GRID_ORIGIN, TIME
from orderlib.cohort.files.sheet import FILE_NUMBER, Sheet
from orderlib.cohort.layouts.columns import Layout
from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.cohort.notes import Notes, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.phrases import printable

#: More rows than a piece of a file can hold, so that the rows of a later piece come later.
_ROWS_IN_PIECE = 10_000_000
_LIKE_TIME = re.compile(r"(?i)time|date|day|week|month|year|visit|wave|period|occasion")


def in_order(rows: pl.DataFrame, layout: Layout, piece: int) -> pl.DataFrame:
    """Number the rows of each patient, and of each variable of a long table, and use that as their time."""
    series = [
        FILE_NUMBER,
        pl.col("patient"),
        *([] if layout.variable is None else [pl.col(str(layout.variable))]),
    ]
    return _at(rows, pl.int_range(pl.len(), dtype=pl.Int64).over(series) + piece * _ROWS_IN_PIECE)


def unread_times(sheet: Sheet, layout: Layout) -> Notes:
    """A warning where rows are taken in order, and a column that is not read may hold their times."""
    for at, name in enumerate(sheet.header):
        if at not in layout.used and _LIKE_TIME.search(name):
            return warning(
                "No column is known to hold the time, so each patient's rows were taken in the file's order. "
                f'If {printable(name)} holds it, set time_column = "{printable(name)}".'
            )
    return Notes()


def by_wave(rows: pl.DataFrame, layout: Layout, settings: CohortSettings) -> pl.DataFrame:
    """Reshape to one row for each person and wave, up to the person's last wave with a value.

    A variable's value at each wave moves to the column that `layout.feeds` names for it.
    """
    number = len(next(iter(layout.waves.values())))
    unit = ELAPSED_SECONDS.get(settings.time_format or "days", 1.0)
    waves = []
    for wave, time in enumerate(settings.wave_times or range(number)):
        cells = {
            str(home): pl.lit(None, pl.String) if columns[wave] is None else pl.col(str(columns[wave]))
            for home, columns in layout.waves.items()
        }
        waves.append(_at(rows.with_columns(**cells), pl.lit(round(time * unit), pl.Int64)))
    absent = [*MISSING, *settings.missing]
    filled = pl.any_horizontal(~is_listed(pl.col(str(home)), absent).fill_null(True) for home in layout.waves)
    latest = pl.col("time").filter(filled).max().fill_null(pl.col("time").min()).over("place")
    return pl.concat(waves).filter(pl.col("time") <= latest).sort("place", "time")


def _at(rows: pl.DataFrame, seconds: pl.Expr) -> pl.DataFrame:
    return rows.with_columns(time=(pl.lit(GRID_ORIGIN) + pl.duration(seconds=seconds)).cast(TIME))
