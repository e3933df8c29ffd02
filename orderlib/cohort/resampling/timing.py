"""Whether a step's state holds readings that were taken after the step's action."""

import polars as pl

from orderlib.cohort.resampling.grid import Grid
from orderlib.cohort.variables import Variable

#: Stamps count as equal within a minute, or within a sixtieth of a step that is shorter than an hour.
_JITTER = 60_000_000
#: A later reading in a smaller share of an action's steps is taken for a stray stamp.
_LEAST_SHARE = 0.05
_KEY = ["patient", "step"]

at, until, step, latest = pl.col("at"), pl.col("until"), pl.col("step"), pl.col("latest")


def followed_by_readings(
    streams: dict[str, pl.DataFrame], variables: tuple[Variable, ...], names: set[str], grid: Grid
) -> set[str]:
    """Those of the named variables whose entries are followed by a state's reading in their own step."""
    # A shifted state has left the step in which it was read.
    states = [each for each in variables if each.role == "state" and not each.shift]
    if not states or not names:
        return set()
    readings = pl.concat(
        _stamps(streams[each.name], grid).drop_nulls("value").group_by(_KEY).agg(latest=at.max())
        for each in states
    )
    steps = readings.group_by(_KEY).agg(latest.max()).sort(_KEY).collect()
    return {
        each.name
        for each in variables
        if each.name in names and _share_followed(streams[each.name], each, steps, grid) >= _LEAST_SHARE
    }


def _stamps(stream: pl.DataFrame, grid: Grid) -> pl.LazyFrame:
    return grid.placed(stream).lazy().drop_nulls("at").select("patient", "value", "at", "until", "step")


def _share_followed(stream: pl.DataFrame, action: Variable, steps: pl.DataFrame, grid: Grid) -> float:
    """Of the steps with a reading and the action, the share in which the action began before the reading."""
    entries = _stamps(stream, grid).sort("patient", "at")
    if action.aggregation == "rate":  # A rate without an end holds from then on.
        entries = entries.with_columns(until.fill_null(2**62))
    entries = entries.drop_nulls("value")
    own = entries.group_by(_KEY).agg(entered=at.min())
    lasting = entries.drop_nulls("until").select("patient", "at", until.cum_max().over("patient"))
    rows = (
        steps.lazy()
        .with_columns(start=grid.steps.start_of(step))
        .join_asof(lasting, left_on="start", right_on="at", by="patient", check_sortedness=False)
        .join(own, on=_KEY, how="left")
    )
    jitter = min(_JITTER, grid.steps.length // 60)
    # In a table with one row for each step, a rate shares its stamp with the readings wherever that lies.
    same_row = ((latest - pl.col("entered")).abs() <= jitter).fill_null(False)
    began = pl.when((until > pl.col("start")) & ~same_row).then("start").otherwise("entered")
    return float(rows.select((latest - began > jitter).mean()).collect().item() or 0.0)
