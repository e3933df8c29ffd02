"""Decide whether a date without a time means midnight, as R writes it, or has lost its time."""

import polars as pl


def midnights(times: pl.Series) -> pl.Series:
    """Return the dates that mean midnight when they stand alone, judging by the file's complete times."""
    on_grid = (times.dt.minute() % 5 == 0) & (times.dt.second() == 0)
    near = times.filter(times.dt.hour().is_in([23, 0, 1])).dt.round("1d").unique()
    is_spelt_out = (times == times.dt.truncate("1d")).any()
    return near if 2 * on_grid.sum() > len(times) and not is_spelt_out else near.clear()
