"""From the events as read to those of each series: one clock, stays, drips, static values, counted steps."""

from dataclasses import dataclass, replace

import polars as pl

from orderlib.cohort.events import GRID_ORIGIN, TIME, Events
from orderlib.cohort.notes import (
    NUMBER,
    Notes,
    drop,
    total,
    warning,
)
from orderlib.cohort.resampling.clean import on_one_clock
from orderlib.cohort.resampling.infusions import paired
from orderlib.cohort.resampling.points import Points, on_counted_clock
from orderlib.cohort.resampling.stays import Stays, booked_to_stays, find_stays, for_each_stay, in_stays
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Role, Variable

name, time = pl.col("variable"), pl.col("time")


@dataclass(frozen=True)
class Series:
    """`events` has the id of a series as its `patient`. `variables` are as the events prove them to be."""

    events: pl.DataFrame
    variables: tuple[Variable, ...]
    ids: list[str]
    stays: Stays | None
    points: Points | None
    notes: Notes


def into_series(read: Events, variables: tuple[Variable, ...], settings: CohortSettings) -> Series:
    """`variables` are those of the table; the events also hold the marks of stays, ends and rows."""
    events, timeless, untimed = _without_static_values(read.table)
    events, clock = on_one_clock(events, settings)
    stays, unended = find_stays(events, variables, settings, read.seen)
    notes = total([read.notes, untimed, clock, unended])
    for variable in variables:
        if variable.end_sources:
            events, unpaired = paired(events, variable, stays.holding(events) if stays else None)
            notes += unpaired
    if stays:
        (events, outside), (timeless, homeless) = in_stays(events, stays), for_each_stay(timeless, stays)
        notes = booked_to_stays(total([notes, outside, homeless]))
    points = None
    if settings.counts_steps:
        events, points, unused_ends = on_counted_clock(events, settings)
        notes += unused_ends

    static = set(timeless["variable"].unique())
    variables = tuple(_as_found(each, events, each.name in static, settings) for each in variables)
    if static:
        events = pl.concat([events, timeless.with_columns(time=pl.lit(GRID_ORIGIN, TIME))])
    persons = stays.persons if stays else {}
    counted_for = {who for who, _, _ in notes.counts} - set(persons.values())
    ids = sorted({*events["patient"].unique(), *counted_for, *persons})
    # An enumeration sorts and joins as a number.
    return Series(
        events.with_columns(pl.col("patient").cast(pl.Enum(ids))), variables, ids, stays, points, notes
    )


def _without_static_values(events: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, Notes]:
    """The events with a time, and those of the variables that never have one."""
    if not events["time"].null_count():
        return events, events.clear(), Notes()
    stray = time.is_null() & (time.count().over("variable") > 0)
    notes = total(
        warning(f"{variable}: dropped {NUMBER} without a time, since others have one.", number)
        for variable, number in sorted(events.filter(stray).group_by("variable").len().iter_rows())
    )
    events, lost = drop(events, stray, "no time")
    return events.drop_nulls("time"), events.filter(time.is_null()), notes + lost


def _as_found(variable: Variable, events: pl.DataFrame, static: bool, settings: CohortSettings) -> Variable:
    if static:
        role: Role = "unused" if variable.role == "unused" else "context"
        return replace(variable, timeless=True, role=role, carry=False, shift=0, levels=())
    entry = settings.variables.get(variable.name)
    if variable.is_drip and not (entry and entry.empty):
        ends = events.filter(name == variable.name, pl.col("value") != 0)["end"]
        if len(ends) and not ends.null_count():  # Every drip says when it stops, so between them none runs.
            return replace(variable, empty="zero")
    return variable
