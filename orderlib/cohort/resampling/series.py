"""From the events as read to those of each series: one clock, stays, drips, static values, counted steps."""

from dataclasses import dataclass, replace

import polars as pl

from orderlib.cohort.events import GRID_ORIGIN, TIME, Ledger
from orderlib.cohort.resampling.clean import on_one_clock
from orderlib.cohort.resampling.infusions import paired
from orderlib.cohort.resampling.points import Points, on_counted_clock
from orderlib.cohort.resampling.stays import Stays, book_to_stays, find_stays, for_each_stay, in_stays
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Role, Variable
from orderlib.phrases import counted

name, time = pl.col("variable"), pl.col("time")


@dataclass(frozen=True)
class Series:
    """`events` has the id of a series as its `patient`. `variables` are as the events prove them to be."""

    events: pl.DataFrame
    variables: tuple[Variable, ...]
    ids: list[str]
    stays: Stays | None
    points: Points | None


def into_series(
    events: pl.DataFrame, variables: tuple[Variable, ...], settings: CohortSettings, ledger: Ledger
) -> Series:
    """`variables` are those of the table; the events also hold the marks of stays, ends and rows."""
    events, timeless = _without_static_values(events, ledger)
    events = on_one_clock(events, settings, ledger)
    stays = find_stays(events, variables, settings, ledger)
    for variable in variables:
        if variable.end_sources:
            events = paired(events, variable, stays.holding(events) if stays else None, ledger)
    if stays:
        events, timeless = in_stays(events, stays, ledger), for_each_stay(timeless, stays, ledger)
        book_to_stays(ledger)
    points = None
    if settings.counts_steps:
        events, points = on_counted_clock(events, settings, ledger)

    static = set(timeless["variable"].unique())
    variables = tuple(_as_found(each, events, each.name in static, settings) for each in variables)
    if static:
        events = pl.concat([events, timeless.with_columns(time=pl.lit(GRID_ORIGIN, TIME))])
    persons = stays.persons if stays else {}
    counted_for = {who for who, _, _ in ledger.counts} - set(persons.values())
    ids = sorted({*events["patient"].unique(), *counted_for, *persons})
    # An enumeration sorts and joins as a number.
    return Series(events.with_columns(pl.col("patient").cast(pl.Enum(ids))), variables, ids, stays, points)


def _without_static_values(events: pl.DataFrame, ledger: Ledger) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The events with a time, and those of the variables that never have one."""
    if not events["time"].null_count():
        return events, events.clear()
    stray = time.is_null() & (time.count().over("variable") > 0)
    for variable, number in sorted(events.filter(stray).group_by("variable").len().iter_rows()):
        ledger.warn(f"{variable}: dropped {counted(number, 'value')} without a time, since others have one.")
    events = ledger.drop(events, stray, "no time")
    return events.drop_nulls("time"), events.filter(time.is_null())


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
