"""Decide whether a file's times are precise enough to tell a duplicate from a second entry."""

import polars as pl

from orderlib.cohort.settings import CohortSettings


def coarse_times(settings: CohortSettings) -> pl.Expr:
    """Whether every `time` is a date alone, or a whole elapsed hour. Many entries can share such a stamp."""
    unit = "1h" if settings.time_format == "hours" else "1d"
    if unit == "1d" and settings.reading_step != "1d":
        return pl.lit(False)
    return (pl.col("time") == pl.col("time").dt.truncate(unit)).all()
