"""Pair each action of a cohort with the state in which it was chosen."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.cohort.step_table import Cohort, Series, Trajectories
from orderlib.panel.roles import carried
from orderlib.settings import Settings


@dataclass(frozen=True, eq=False)
class Paired:
    """The included patients' steps end to end. Row t holds S(t), and A(t + 1) of a `moved` action."""

    cohort: Cohort  #: paired, with its nights, and with all patients
    settings: Settings
    moved: tuple[str, ...]
    rows: np.ndarray  #: the included patients' rows of `cohort.table`
    series: Trajectories
    recorded: Trajectories  #: `series` with each action in its own step
    lasting: tuple[str, ...]  #: the columns that became context because they hold beyond their step
    nights: np.ndarray  #: for each of `rows`, whether it stands for a night and is no step of the table

    @property
    def table(self) -> pl.DataFrame:
        return self.cohort.table[self.rows]

    def usable(self, complete: Collection[str] = ()) -> np.ndarray:
        """For each row, whether its step has some state, and no hole in the variables `complete`."""
        unknown = {name: np.isnan(values) for name, values in columns_of(self.recorded).items()}
        usable = ~np.all([unknown[name] for name in self.series.state_names], axis=0)
        return np.asarray(usable & ~np.any([unknown[name] for name in unknown if name in complete], axis=0))

    def actions_without_state(self, usable: np.ndarray) -> np.ndarray:
        """Flag the usable steps whose action has no state before it: the first of a stay, or after a gap."""
        columns, patient = columns_of(self.recorded), patient_of(self.recorded)
        follows = np.r_[False, usable[:-1] & (np.diff(patient) == 0)]
        return np.asarray(usable & ~follows & np.any([~np.isnan(columns[n]) for n in self.moved], axis=0))

    def previous_actions(self) -> np.ndarray:
        """(rows, d): the action of the step before that of the row's action, NaN where it is unknown."""
        columns, first = columns_of(self.recorded), np.diff(patient_of(self.series), prepend=-1) != 0
        return np.column_stack(
            [
                columns[name] if name in self.moved else np.where(first, np.nan, np.roll(columns[name], 1))
                for name in self.series.action_names
            ]
        )

    def steps_and_times(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the step of its action in the table, counted from the stay's start, and its time."""
        patient, time = patient_of(self.series), pl.col("time")
        counted = np.cumsum(~self.nights)
        steps = counted - counted[np.searchsorted(patient, patient)]
        if self.moved:
            steps, time = steps + 1, time.shift(-1).over("patient")
            if not self.settings.counts_steps:
                time = time.fill_null(pl.col("time") + self.settings.step_length)
        return steps, self.table.select(time).to_series().to_numpy()


def pair(
    cohort: Cohort, settings: Settings, moved: Sequence[str] | None = None, *, static_context: bool = True
) -> Paired:
    """Move the actions `moved` one row earlier: by default, those followed by readings in their step.

    A carried variable becomes context, and so does one that is static if `static_context` is set.
    """
    used = [each for each in cohort.summary.variables if each.used]
    carry = [each.name for each in used if each.carry]
    static = [each.name for each in used if each.static and not each.carry and static_context]
    recorded = _with_lasting(cohort.trajectories(settings), carry, static)
    # An action that became context is part of the state, where its next value would be a leak.
    moved = tuple(n for n in (cohort.early_actions if moved is None else moved) if n in recorded.action_names)
    paired = (cohort.paired(moved) if moved else cohort).with_nights()
    series = _with_lasting(paired.trajectories(settings), carry, static) if moved else recorded
    rows = np.flatnonzero(paired.table["patient"].is_in(series.ids).to_numpy())
    # A night's row bears the time of the step after it.
    nights = paired.table.select(pl.col("time") == pl.col("time").shift(-1).over("patient")).to_series()
    is_night = nights.fill_null(False).to_numpy()[rows] & (cohort.days is not None)
    lasting = (*carry, *(f"age of {name}" for name in carry), *static)
    return Paired(paired, settings, moved, rows, series, recorded, lasting, is_night)


def columns_of(series: Trajectories) -> dict[str, np.ndarray]:
    """Each variable's values in all patients' steps, end to end."""
    parts = [np.vstack(part) for part in (series.states, series.actions, series.context) if part]
    names = (*series.state_names, *series.action_names, *series.context_names)
    return dict(zip(names, np.hstack(parts).T, strict=True))


def patient_of(series: Trajectories) -> np.ndarray:
    return np.repeat(np.arange(len(series.ids)), [len(each) for each in series.states])


def _with_lasting(series: Trajectories, carry: Sequence[str], static: Sequence[str]) -> Trajectories:
    """Turn carried and static variables into context: the latest value and, if carried, its age."""
    if not carry and not static:
        return series
    columns, patient = columns_of(series), patient_of(series)
    start = np.searchsorted(patient, patient)
    roles = (series.state_names, series.action_names, series.context_names)
    states, actions, context = (tuple(n for n in role if n not in (*carry, *static)) for role in roles)
    for name in static:
        columns[name] = carried(columns[name], start)[0]
        context += (name,)
    for name in carry:
        columns[name], columns[f"age of {name}"] = carried(columns[name], start)
        context += (name, f"age of {name}")

    def arrays(names: tuple[str, ...]) -> Series:
        table = np.reshape([columns[name] for name in names], (len(names), len(start))).T
        return np.split(table, np.unique(start)[1:])

    acts = arrays(actions) if actions else None
    return Trajectories(series.ids, arrays(states), acts, arrays(context), states, actions, context)
