"""Detect readings that are visits, which fall a little before or after each whole step."""

import math
from datetime import timedelta

import polars as pl

from orderlib.cohort.notes import Notes, warning
from orderlib.cohort.resampling.grid import MICROSECOND, elapsed
from orderlib.cohort.settings import CohortSettings

#: The threshold for the mean cosine of the times' phase within a step. It is 0 for evenly spread times, 1 for
#: whole steps, and about this for visits that stray by up to a third of a step.
_CLUSTERED = 0.4
#: A smaller share of misplaced visits does not distort the table enough to warn of.
_EARLY = 0.1


def are_visits(stamps: pl.DataFrame, settings: CohortSettings) -> tuple[bool, Notes]:
    """Whether each reading is to go to its nearest step. `stamps` has the `patient` and `time` of readings.

    That is the rule for elapsed months and years. Other steps keep fixed borders, with a warning.
    """
    if settings.planned_visits or settings.counts_steps or settings.step_length <= timedelta(days=1):
        return False, Notes()
    at = elapsed(pl.col("time"))
    if not settings.has_elapsed_times:
        at -= at.min().over("patient")
    phase = (
        stamps.unique().select(at=at).filter(pl.col("at") != 0)["at"]
        / (settings.step_length // MICROSECOND)
        % 1
    )
    if phase.is_empty() or (2 * math.pi * phase).cos().sum() < _CLUSTERED * len(phase):
        return False, Notes()
    if settings.has_elapsed_times and settings.step_months:
        return bool((phase > 0.5).any()), Notes()
    if not _misplaced(stamps, settings) > _EARLY:
        return False, Notes()
    return False, warning(
        f"The readings look like visits every {settings.step}, and those that came early or late fell into a "
        "neighbouring step. That can fake memory. Set planned_visits = [0] to put each at its "
        "nearest planned time."
    )


def _misplaced(stamps: pl.DataFrame, settings: CohortSettings) -> float:
    """The share of visits that fixed borders put in the step of the visit before, or two steps on."""
    time, length = pl.col("time"), settings.step_length // MICROSECOND
    number = (
        (12 * time.dt.year() + time.dt.month() - 1) // settings.step_months
        if settings.step_months
        else elapsed(time) // length
    )
    moves = (
        stamps.unique()
        .sort("patient", "time")
        .select(
            fixed=number.diff().over("patient"),
            nearest=(elapsed(time).diff().over("patient") / length).round(),
        )
    )
    return float(moves.select((pl.col("fixed") != pl.col("nearest")).mean()).item() or 0)
