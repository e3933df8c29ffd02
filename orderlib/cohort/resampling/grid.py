"""Define where steps begin and end, and which steps each patient has.

Times are counted here in microseconds from a patient's origin, and steps are numbered from it.
"""

from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise

import polars as pl

from orderlib.cohort.events import GRID_ORIGIN, TIME
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.phrases import printable

MAX_PATIENT_STEPS = 1_000_000
MAX_STEPS = 20_000_000
MICROSECOND = timedelta(microseconds=1)

step, first, last = pl.col("step"), pl.col("first"), pl.col("last")


def elapsed(time: pl.Expr) -> pl.Expr:
    return (time - GRID_ORIGIN).dt.total_microseconds()


def _dated(at: pl.Expr) -> pl.Expr:
    return (pl.lit(GRID_ORIGIN) + pl.duration(microseconds=at)).cast(TIME)


@dataclass(frozen=True)
class EvenSteps:
    """Steps of equal length. In the subclasses, `length` is the nominal length of a step."""

    length: int

    def step_of(self, at: pl.Expr) -> pl.Expr:
        return at // self.length

    def start_of(self, number: pl.Expr) -> pl.Expr:
        return number * self.length

    def time_of(self, number: pl.Expr) -> pl.Expr:
        """The time that the table shows for a step."""
        return self.start_of(number)


@dataclass(frozen=True)
class CalendarSteps(EvenSteps):
    """Steps of `months` calendar months, counted from a January."""

    months: int

    def step_of(self, at: pl.Expr) -> pl.Expr:
        date = _dated(at).dt
        return (12 * (date.year().cast(pl.Int64) - GRID_ORIGIN.year) + date.month() - 1) // self.months

    def start_of(self, number: pl.Expr) -> pl.Expr:
        month = number * self.months
        return elapsed(pl.date(GRID_ORIGIN.year + month // 12, month % 12 + 1, 1).cast(TIME))


@dataclass(frozen=True)
class PlannedSteps(EvenSteps):
    """Each step holds the times that are nearest to a planned one. Beyond the plan, it goes on evenly."""

    planned: tuple[int, ...]

    @property
    def _times(self) -> list[int]:
        return [*self.planned, self.planned[-1] + self.length]

    @property
    def _starts(self) -> list[int]:
        return [(one + other) // 2 for one, other in pairwise([self.planned[0] - self.length, *self._times])]

    def step_of(self, at: pl.Expr) -> pl.Expr:
        earliest, *starts = self._starts
        within = pl.sum_horizontal((at >= start).cast(pl.Int64) for start in starts)
        beyond = (at - earliest).clip(upper_bound=0) + (at - starts[-1]).clip(lower_bound=0)
        return within + beyond // self.length

    def start_of(self, number: pl.Expr) -> pl.Expr:
        return self._continued(self._starts, number)

    def time_of(self, number: pl.Expr) -> pl.Expr:
        return self._continued(self._times, number)

    def _continued(self, times: list[int], number: pl.Expr) -> pl.Expr:
        listed = number.clip(0, len(times) - 1)
        return (
            listed.replace_strict(dict(enumerate(times)), return_dtype=pl.Int64)
            + (number - listed) * self.length
        )


def steps_for(settings: CohortSettings, nearest: bool) -> EvenSteps:
    """Choose the kind of steps. `nearest` says that readings are visits, each placed at its nearest step."""
    length = settings.step_length // MICROSECOND
    if settings.planned_visits or nearest:
        return PlannedSteps(length, tuple(each // MICROSECOND for each in settings.planned_times) or (0,))
    if settings.step_months and not settings.has_elapsed_times:
        return CalendarSteps(length, settings.step_months)
    return EvenSteps(length)


@dataclass(frozen=True)
class Grid:
    """`spans` has each patient's `origin` and `first` and `last` step. `rows` has the table's rows."""

    steps: EvenSteps
    spans: pl.DataFrame
    rows: pl.DataFrame

    @property
    def times(self) -> pl.Series:
        rows = self.rows.join(self.spans, on="patient", maintain_order="left")
        return rows.select(time=_dated(pl.col("origin") + self.steps.time_of(step))).to_series()

    def placed(self, events: pl.DataFrame) -> pl.DataFrame:
        """The events with their patient's span, their start `at`, their end `until`, and their `step`."""
        origin = pl.col("origin").fill_null(0)
        events = events.join(self.spans, on="patient", how="left", maintain_order="left")
        events = events.with_columns(
            at=elapsed(pl.col("time")) - origin, until=elapsed(pl.col("end")) - origin
        )
        return events.with_columns(step=self.steps.step_of(pl.col("at")))


def make_grid(periods: pl.DataFrame, steps: EvenSteps, settings: CohortSettings) -> Grid:
    """Make a row for each step from that of a patient's `first` time to that of the `last`."""
    origin = pl.lit(0, pl.Int64)
    # The first visit is the first planned one.
    if settings.planned_visits and not settings.has_elapsed_times:
        start = first.dt.truncate("1d") if settings.step_length >= timedelta(days=1) else first
        origin = elapsed(start) - settings.planned_times[0] // MICROSECOND
    spans = periods.select(
        "patient",
        origin=origin,
        first=steps.step_of(elapsed(first) - origin),
        last=steps.step_of(elapsed(last) - origin),
    )
    sizes = spans.select("patient", steps=last - first + 1).sort("steps", descending=True)
    if sizes.height and (sizes["steps"][0] > MAX_PATIENT_STEPS or sizes["steps"].sum() > MAX_STEPS):
        raise InputError(
            f"The table would have {sizes['steps'].sum():,} steps, {sizes['steps'][0]:,} of them for patient "
            f"{printable(sizes['patient'][0])}. The limits are {MAX_PATIENT_STEPS:,} a patient and "
            f"{MAX_STEPS:,} in all. Look for a date with a wrong year, or set a longer step."
        )
    return Grid(steps, spans, spans.select("patient", step=pl.int_ranges(first, last + 1)).explode("step"))
