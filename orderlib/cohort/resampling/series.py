"""Split events into series, one per patient or stay, and settle their clock, drips and static values."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from orderlib.cohort.events import GRID_ORIGIN, TIME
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
from orderlib.cohort.resampling.stays import (
    Stays,
    booked_to_stays,
    distinct_stays,
    find_stays,
    for_each_stay,
    in_stays,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable

name, time = pl.col("variable"), pl.col("time")


@dataclass(frozen=True)
class Series:
    """The ids of some patients' series, with their stays and the notes from building them."""

    ids: list[str]
    stays: Stays | None
    points: Points | None
    notes: Notes

    @classmethod
    def total(cls, groups: Sequence["Series"], reading: Notes) -> "Series":
        """Combine all groups.

        A patient whose values were all dropped during `reading` still gets a series.
        """
        spans = [each.stays.spans for each in groups if each.stays]
        stays = distinct_stays(pl.concat(spans)) if spans else None
        notes = total([reading, *(each.notes for each in groups)])
        notes = booked_to_stays(notes) if stays else notes
        counted = {who for who, _, _ in notes.counts} - set(stays.persons.values() if stays else ())
        return cls(sorted(counted.union(*(each.ids for each in groups))), stays, None, notes)


def into_series(
    events: pl.DataFrame, variables: tuple[Variable, ...], beeps: range, settings: CohortSettings
) -> tuple[pl.DataFrame, Series]:
    """The events with the id of their series as `patient`, and without the marks of stays, ends and rows."""
    events, timeless, untimed = _without_static_values(events, variables)
    events, clock = on_one_clock(events, settings)
    stays, unended = find_stays(events, variables, settings)
    notes = total([untimed, clock, unended])
    for variable in variables:
        if variable.end_sources:
            events, unpaired = paired(events, variable, stays.holding(events) if stays else None)
            notes += unpaired
    if stays:
        (events, outside), (timeless, homeless) = in_stays(events, stays), for_each_stay(timeless, stays)
        notes += outside + homeless
    points = None
    if settings.counts_steps:
        events, points, unused_ends = on_counted_clock(events, beeps, settings)
        notes += unused_ends
    if timeless.height:
        events = pl.concat([events, timeless.with_columns(time=pl.lit(GRID_ORIGIN, TIME))])
    return events, Series(
        sorted({*events["patient"].unique(), *(stays.persons if stays else ())}), stays, points, notes
    )


def _without_static_values(
    events: pl.DataFrame, variables: tuple[Variable, ...]
) -> tuple[pl.DataFrame, pl.DataFrame, Notes]:
    """Separate the timed events from those of static variables, and drop any others that lack a time."""
    if not events["time"].null_count():
        return events, events.clear(), Notes()
    stray = time.is_null() & ~name.is_in([each.name for each in variables if each.timeless])
    notes = total(
        warning(f"{variable}: dropped {NUMBER} without a time, since others have one.", number)
        for variable, number in sorted(events.filter(stray).group_by("variable").len().iter_rows())
    )
    events, lost = drop(events, stray, "no time")
    return events.drop_nulls("time"), events.filter(time.is_null()), notes + lost
