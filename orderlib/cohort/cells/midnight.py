"""A date alone among times has lost its time, unless the file writes every midnight that way, as R does."""

import polars as pl


def midnights(times: pl.Series) -> pl.Series:
    """The dates that mean their midnight where they stand alone, going by a file's full times."""
    on_grid = (times.dt.minute() % 5 == 0) & (times.dt.second() == 0)
    near = times.filter(times.dt.hour().is_in([23, 0, 1])).dt.round("1d").unique()
    is_spelt_out = (times == times.dt.truncate("1d")).any()
    return near if 2 * on_grid.sum() > len(times) and not is_spelt_out else near.clear()
