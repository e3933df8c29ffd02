"""Resample events to one row for each patient and step.

Totals are conserved, unknown is not zero, and nothing is interpolated.
"""

import math
from datetime import timedelta

import polars as pl

from orderlib.cohort.notes import (
    PATIENTS,
    Noted,
    Notes,
    drop,
    dropped,
    repaired,
    total,
    warning_of,
)
from orderlib.cohort.resampling.grid import MAX_STEPS, MICROSECOND, Grid
from orderlib.cohort.variables import Variable
from orderlib.errors import InputError

_HOUR = timedelta(hours=1) // MICROSECOND
#: Sums in another order differ in their last bits.
_DECIMALS = 9
_KEY = ["patient", "step"]

at, until, value, step = pl.col("at"), pl.col("until"), pl.col("value"), pl.col("step")
first, last = pl.col("first"), pl.col("last")


def resample(events: pl.DataFrame, variable: Variable, grid: Grid, max_silence: timedelta | None) -> Noted:
    """One variable on the grid's rows: `value`, and the number of `readings` behind it."""
    events = grid.placed(events)
    silence = None if max_silence is None else max_silence // MICROSECOND
    if variable.timeless:
        table, notes = _static(events, variable, grid), Notes()
    elif variable.aggregation == "rate":
        table, notes = _rates(events, variable, grid, silence)
    else:
        events, brief = _held_at_steps(events, grid) if variable.holds else (events, Notes())
        table, notes = _entries(events, variable, grid, silence)
        notes += brief
    return table.select(value.round(_decimals(events)) + 0.0, "readings"), notes


def _decimals(events: pl.DataFrame) -> int:
    """Choose the decimals to round to: more if all values are tiny, as for a concentration in mol/L."""
    largest = events.select(value.abs().max()).item()
    return _DECIMALS - int(math.log10(largest)) if largest and 1e-200 < largest < 1e-3 else _DECIMALS


def _on_grid(grid: Grid, *parts: pl.DataFrame) -> pl.DataFrame:
    table = grid.rows
    for part in parts:
        table = table.join(part, on=_KEY, how="left", maintain_order="left")
    return table


def _static(events: pl.DataFrame, variable: Variable, grid: Grid) -> pl.DataFrame:
    """Repeat a value that has no time in all of its patient's rows."""
    values = events.group_by("patient").agg(_combined(variable, grid).alias("value"))
    table = grid.rows.join(values, on="patient", how="left", maintain_order="left")
    return table.select(value if variable.empty == "unknown" else value.fill_null(0.0), readings=pl.lit(0))


def _held_at_steps(events: pl.DataFrame, grid: Grid) -> Noted:
    """A state that holds from a start to a stop becomes a reading at the time of each step in between.

    Where two overlap, the one that began later is taken.
    """
    lasting = events.filter(until.is_not_null()).with_row_index("event")
    moment = grid.steps.time_of(step)
    held = _steps_touched(lasting, grid).filter(at <= moment, moment < until)
    held = held.unique(_KEY, keep="last", maintain_order=True).with_columns(
        at=moment, until=pl.lit(None, pl.Int64)
    )
    notes = dropped(lasting.join(held, on="event", how="anti"), "holds only between two steps")
    readings = pl.concat([events.filter(until.is_null()), held.select(events.columns)])
    return readings.sort("patient", "at", maintain_order=True), notes


def _entries(events: pl.DataFrame, variable: Variable, grid: Grid, silence: int | None) -> Noted:
    """Resample readings and amounts, which is every variable but rates and static values."""
    unrecorded = value.is_null() & until.is_not_null()
    blind = _steps_touched(events.filter(unrecorded), grid)
    events = events.filter(~unrecorded)
    keeps_diary = events.drop_nulls("value")["patient"].unique()
    outside = first.is_null() | (step > last) | (pl.coalesce(grid.steps.step_of(until - 1), step) < first)
    events, notes = drop(events, outside, "outside the patient's rows")
    lasting = events.filter(until.is_not_null())
    partly = (step < first) | (grid.steps.step_of(until - 1) > last)
    notes += dropped(lasting.filter(partly), "partly outside the patient's rows")

    pieces = _steps_touched(lasting, grid)
    overlap = pl.min_horizontal(until, grid.steps.start_of(step + 1)) - pl.max_horizontal(
        at, grid.steps.start_of(step)
    )
    whole = grid.steps.start_of(step + 1) - grid.steps.start_of(step) if variable.is_reading else until - at
    spread = pieces.group_by(_KEY).agg(spread=(value * overlap / whole).sum())
    instants = events.filter(until.is_null())
    table = _on_grid(
        grid,
        instants.group_by(_KEY).agg(
            instant=_combined(variable, grid), readings=value.count(), spoilt=value.is_null().any()
        ),
        spread,
        blind.select(*_KEY, blind=pl.lit(True)).unique(),
    )

    entered = pl.col("readings").is_not_null() | pl.col("spread").is_not_null()
    is_zero = pl.lit(variable.empty != "unknown") & pl.col("blind").is_null()
    if variable.empty == "diary":
        is_zero &= pl.col("patient").is_in(keeps_diary.implode())
        table = table.with_columns(entered=entered)
        if silence is None:
            notes += _long_silences(table.filter(is_zero), variable, grid)
        else:
            table = table.with_columns(kept=_diary_is_kept(events, grid, silence))
            is_zero &= pl.col("kept")
    spoilt = pl.col("spoilt").fill_null(False)
    if table.select(spoilt.any()).item():
        lost = instants.drop_nulls("value").join(table.filter(spoilt), on=_KEY, how="semi")
        notes += dropped(lost, "shares its step with an unknown amount")
    both = pl.coalesce(pl.col("instant") + pl.col("spread"), "instant", "spread")
    result = pl.when(spoilt).then(None).when(entered).then(both).when(is_zero).then(0.0)
    return table.select(value=result.cast(pl.Float64), readings=pl.col("readings").fill_null(0)), notes


def _combined(variable: Variable, grid: Grid) -> pl.Expr:
    """Aggregate a step's events, which are in order of time, into one value."""
    if variable.aggregation == "last":
        return value.last()
    if variable.aggregation != "mean":
        return value.sum()
    seconds = pl.col("seconds").cast(pl.Float64)
    covered = seconds.sum() >= grid.steps.length / 2e6
    weighted = pl.when(covered).then((value * seconds).sum() / seconds.sum())
    return pl.when(seconds.count() > 0).then(weighted).otherwise(value.mean())


def _steps_touched(events: pl.DataFrame, grid: Grid) -> pl.DataFrame:
    """A row for each event and each of the patient's steps that it reaches into."""
    events = events.drop_nulls("first").with_columns(
        start=pl.max_horizontal(step, first),
        stop=pl.min_horizontal(grid.steps.step_of(pl.max_horizontal(until - 1, at)), last) + 1,
    )
    events = events.filter(pl.col("stop") > pl.col("start"))
    if events.select((pl.col("stop") - pl.col("start")).sum()).item() > MAX_STEPS:
        raise InputError(
            f"The {events['variable'][0]} events last more than {MAX_STEPS:,} steps together. "
            "Check their ends, or set a longer step."
        )
    return events.with_columns(step=pl.int_ranges("start", "stop")).explode("step")


def _diary_is_kept(events: pl.DataFrame, grid: Grid, silence: int) -> pl.Series:
    """For each row, whether it lies between two entries that are at most `silence` apart."""
    ends = events.group_by(_KEY).agg(latest=at.max(), earliest=at.min())
    before = pl.col("latest").forward_fill().over("patient")
    after = pl.col("earliest").backward_fill().over("patient")
    return _on_grid(grid, ends).select((after - before <= silence).fill_null(False)).to_series()


def _long_silences(table: pl.DataFrame, variable: Variable, grid: Grid) -> Notes:
    quiet = table.with_columns(run=pl.col("entered").cum_sum()).filter(~pl.col("entered"))
    long = (
        quiet.group_by("patient", "run").len().filter(pl.col("len") > max(48 * _HOUR / grid.steps.length, 12))
    )
    return warning_of(
        long.clear() if variable.role == "unused" else long,
        f"{variable.name} has no entry for days on end in {PATIENTS}, which counts as 0. "
        'If it went unrecorded, set max_silence = "48h" to make it unknown there.',
    )


def _added_up(drips: pl.DataFrame) -> pl.DataFrame:
    """Add up overlapping drips into stretches that do not overlap. The sum is null if one rate is unknown."""
    edges = pl.concat(
        drips.select(
            "patient",
            at=edge,
            running=pl.lit(sign, pl.Int64),
            unknown=sign * value.is_null().cast(pl.Int64),
            value=sign * value.fill_null(0.0),
        )
        for edge, sign in ((at, 1), (until, -1))
    )
    totals = pl.col("running", "unknown", "value")
    edges = (
        edges.sort("patient", "at", "value").group_by("patient", "at", maintain_order=True).agg(totals.sum())
    )
    edges = edges.with_columns(totals.cum_sum().over("patient"), until=at.shift(-1).over("patient"))
    return edges.filter(pl.col("running") > 0).with_columns(value=pl.when(pl.col("unknown") == 0).then(value))


def _rates(events: pl.DataFrame, variable: Variable, grid: Grid, silence: int | None) -> Noted:
    """Integrate an hourly rate over each step. A rate with an end overrides the schedule until it ends."""
    start, stop = grid.steps.start_of(first), grid.steps.start_of(last + 1)
    schedule = events.filter(until.is_null()).with_columns(next=at.shift(-1).over("patient"))
    temporary = events.filter(until.is_not_null())
    notes = total(
        dropped(rows.filter(first.is_null() | (at >= stop) | (end <= start)), "outside the patient's rows")
        for rows, end in ((schedule, pl.col("next")), (temporary, until))
    )
    if variable.is_drip:
        temporary = _added_up(temporary)
    overlapping = temporary.filter(at < until.shift().over("patient"))
    notes += repaired(overlapping, "temporary rate that ends the one before")

    changes = [events.filter(edge > start, edge < stop).select("patient", at=edge) for edge in (at, until)]
    pieces = pl.concat([grid.rows.select("patient", at=grid.steps.start_of(step)), *changes])
    pieces = pieces.unique().sort("patient", "at").with_columns(step=grid.steps.step_of(at))
    pieces = pieces.with_columns(
        hours=(at.shift(-1).over(_KEY).fill_null(grid.steps.start_of(step + 1)) - at) / _HOUR
    )
    for part in (
        schedule.select("patient", "at", "next", since=at, scheduled=value),
        temporary.select("patient", "at", "until", temporary=value),
    ):
        pieces = pieces.join_asof(part, on="at", by="patient", check_sortedness=False)

    scheduled = pl.col("scheduled")
    if silence is not None:
        logged = (pl.col("next") - pl.col("since") <= silence) | (grid.steps.step_of(pl.col("since")) == step)
        scheduled = pl.when(logged).then(scheduled)
    if variable.empty != "unknown":
        idle = pl.col("since").is_null()
        if variable.empty == "diary":
            idle &= pl.col("patient").is_in(events["patient"].unique().implode())
        scheduled = pl.when(idle).then(0.0).otherwise(scheduled)
    amount = pl.when(at < until).then("temporary").otherwise(scheduled) * pl.col("hours")
    steps = (
        pieces.with_columns(amount=amount)
        .group_by(_KEY)
        .agg(value=pl.when(pl.col("amount").null_count() == 0).then(pl.col("amount").sum()))
    )
    return _on_grid(grid, steps).with_columns(readings=pl.lit(0)), notes
