"""A date alone among times has lost its time, unless the file writes every midnight that way, as R does."""

from collections.abc import Sequence

import polars as pl

time = pl.col("time")


def clock_signs(times: pl.Series) -> pl.DataFrame:
    """What full times show of how their table writes midnight. The signs of a table's parts add up."""
    near = pl.when(time.dt.hour().is_in([23, 0, 1])).then(time.dt.round("1d"))
    on_grid = (time.dt.minute() % 5 == 0) & (time.dt.second() == 0)
    rows = times.drop_nulls().to_frame("time").group_by(near=near)
    return rows.agg(rows=pl.len(), on_grid=on_grid.sum(), midnights=(time == time.dt.truncate("1d")).sum())


def midnights(signs: Sequence[pl.DataFrame]) -> pl.Series | None:
    """The dates that mean their midnight where they stand alone. None if no row has a time of day."""
    total = pl.concat(signs)
    if total.is_empty():
        return None
    rows, on_grid, written = total.select(pl.exclude("near").cast(pl.Int64).sum()).row(0)
    near = total["near"].drop_nulls().unique()
    return near if 2 * on_grid > rows and not written else near.clear()
