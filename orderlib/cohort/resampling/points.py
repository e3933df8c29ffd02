"""Handle steps that are counted and not timed: the prompts (beeps) of a diary, or the rows of a table.

Events move to a clock on which each step lasts `step_length`, so that resampling is that of any cohort.
"""

from dataclasses import dataclass
from datetime import timedelta

import polars as pl

from orderlib.cohort.events import GRID_ORIGIN
from orderlib.cohort.notes import (
    Notes,
    repaired,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import ROW_MARK

time = pl.col("time")
_BEEP = (time - time.dt.truncate("1d")).dt.total_minutes()


@dataclass(frozen=True)
class Points:
    """Maps the counted clock back to real times. Beeps use `first` and `per_day`, and rows use `stamps`."""

    length: timedelta
    first: int = 0
    per_day: int = 1
    stamps: pl.DataFrame | None = None

    def written_times(self, table: pl.DataFrame) -> pl.Series:
        """The time of each of the table's rows. A beep's is its day, with its number as the minutes."""
        if self.stamps is not None:
            return table.join(self.stamps, on=["patient", "time"], how="left", maintain_order="left")["was"]
        number = (time - GRID_ORIGIN).dt.total_seconds() // int(self.length.total_seconds())
        since = pl.duration(days=number // self.per_day, minutes=number % self.per_day + self.first)
        return table.select(pl.lit(GRID_ORIGIN) + since).to_series()


def beeps_of(events: pl.DataFrame) -> range:
    """The numbers from the lowest beep to the highest."""
    first, last = (each or 0 for each in events.select(first=_BEEP.min(), last=_BEEP.max()).row(0))
    return range(first, last + 1)


def on_counted_clock(
    events: pl.DataFrame, beeps: range, settings: CohortSettings
) -> tuple[pl.DataFrame, Points, Notes]:
    """Move events to the counted clock.

    Each day has a step for every number in the cohort's range of beeps.
    """
    length = settings.step_length
    if settings.step == "beep":
        points = Points(length, beeps.start, len(beeps))
        number = (time.dt.truncate("1d") - GRID_ORIGIN).dt.total_days() * points.per_day + _BEEP - beeps.start
    else:
        number = time.rank("dense").over("patient").cast(pl.Int64) - 1
    moved = pl.lit(GRID_ORIGIN) + pl.duration(seconds=number * int(length.total_seconds()))
    events = events.with_columns(time=moved, was=time)
    if settings.step == "row":
        stamps = events.select(pl.col("patient").cast(pl.String), "time", "was").unique()
        points = Points(length, stamps=stamps)
    lasting = pl.col("end").is_not_null() & pl.col("unrecorded").is_null()
    notes = repaired(events.filter(lasting), "end not used, since steps are counted")
    events = events.with_columns(end=pl.when(pl.col("unrecorded")).then(time))
    return events.filter(pl.col("variable") != ROW_MARK).drop("was"), points, notes
