"""Find the actions whose step also holds state readings that were taken after the action."""

import polars as pl

from orderlib.cohort.resampling.grid import Grid
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable

#: Stamps count as equal within a minute, or within a sixtieth of a step that is shorter than an hour.
_JITTER = 60_000_000
#: If later readings occur in a smaller share of an action's steps, they are taken for stray timestamps.
_LEAST_SHARE = 0.05
_KEY = ["patient", "step"]

at, until, step, latest = pl.col("at"), pl.col("until"), pl.col("step"), pl.col("latest")


def steps_followed(
    streams: dict[str, pl.DataFrame], variables: tuple[Variable, ...], grid: Grid, settings: CohortSettings
) -> pl.DataFrame:
    """Count each action's `steps` that also have a reading, and those in which a reading `followed` it."""
    # A shifted state has left the step in which it was read.
    states = [each for each in variables if each.role == "state" and not each.shift]
    actions = [
        each
        for each in variables
        if each.role == "action" or (settings.basal_in_action and each.name == "basal")
    ]
    found = []
    if states and actions and not settings.counts_steps:
        readings = pl.concat(
            _stamps(streams[each.name], grid).drop_nulls("value").group_by(_KEY).agg(latest=at.max())
            for each in states
        )
        steps = readings.group_by(_KEY).agg(latest.max()).sort(_KEY).collect()
        found = [(each.name, *_followed(streams[each.name], each, steps, grid)) for each in actions]
    return pl.DataFrame(found, {"name": pl.String, "steps": pl.Int64, "followed": pl.Int64}, orient="row")


def timed_actions(
    counts: pl.DataFrame, variables: tuple[Variable, ...], settings: CohortSettings
) -> list[Variable]:
    """The actions whose stamps show that a state was read after them within their step."""
    names = set(
        counts.group_by("name")
        .sum()
        .filter(pl.col("followed") >= _LEAST_SHARE * pl.col("steps"), pl.col("steps") > 0)["name"]
    )
    if settings.basal_in_action and "basal" in names:
        names.add("bolus")
    return [each for each in variables if each.role == "action" and each.name in names]


def _stamps(stream: pl.DataFrame, grid: Grid) -> pl.LazyFrame:
    return grid.placed(stream).lazy().drop_nulls("at").select("patient", "value", "at", "until", "step")


def _followed(stream: pl.DataFrame, action: Variable, steps: pl.DataFrame, grid: Grid) -> tuple[int, ...]:
    """The steps with a reading and the action, and those in which the action began before the reading."""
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
    is_followed = latest - began > jitter
    return rows.select(steps=is_followed.count(), followed=is_followed.sum()).collect().row(0)
