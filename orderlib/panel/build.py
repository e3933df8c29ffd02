"""Holds a cohort's trajectories as one standardised array, with gaps and missing values marked."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.panel.arrays import read_series
from orderlib.panel.roles import assign_roles, category_names
from orderlib.panel.shifts import Shift, with_shifts
from orderlib.panel.wild import without_wild

_PER_ROW = ("x", "context", "clock", "spacing", "series", "elapsed")
#: Spacings within this share of each other differ only by the rounding of their times.
_SAME_SPACING = 1e-3


@dataclass(frozen=True, eq=False)
class Panel:
    """The n steps at which some state is known, by series and time. A missing value, or hole, is NaN."""

    x: np.ndarray  #: (n, p + d) X_t = (S_t, A_t), each column with mean 0 and variance 1
    context: np.ndarray  #: (n, c) standardised likewise
    clock: np.ndarray  #: (n, 2) the hour of day and the weekday, or (n, 0) where the data have no clock
    spacing: np.ndarray  #: (n, 1) the time since the visit before, NaN at the first; (n, 0) on a regular grid
    patient: np.ndarray  #: (n,) 0, 1, ... over the patients who have a usable step
    series: np.ndarray  #: (n,) number of the series, of which a patient may have several
    segment: np.ndarray  #: (n,) number of the gap-free stretch
    elapsed: np.ndarray  #: (n,) steps since the series began, gaps included
    centre: np.ndarray  #: (p + d,) the means that were taken off
    scale: np.ndarray  #: (p + d,) the standard deviations that were divided out
    state_names: tuple[str, ...]
    #: All the states that were given, including those that were left out or became context.
    offered: tuple[str, ...]
    action_names: tuple[str, ...]
    context_names: tuple[str, ...]
    categories: tuple[str, ...]  #: variables whose values have no order; the commonest is coded lowest
    notes: tuple[str, ...]  #: what was left out or moved, and why
    warnings: tuple[str, ...] = ()  #: values that were set aside

    @property
    def p(self) -> int:
        return len(self.state_names)

    @property
    def names(self) -> tuple[str, ...]:
        return self.state_names + self.action_names

    @property
    def steps(self) -> int:
        return len(self.x)

    @property
    def patients(self) -> int:
        return int(self.patient.max()) + 1

    @property
    def depth(self) -> np.ndarray:
        """For each row, the number of steps before it in its gap-free stretch."""
        return np.arange(self.steps) - np.searchsorted(self.segment, self.segment)

    def targets(self, m: int, half: np.ndarray) -> np.ndarray:
        """Rows t for which t − m − 1 … t lie in one gap-free stretch and carry one label in `half`."""
        run = np.cumsum(np.r_[0, (np.diff(self.segment) != 0) | (np.diff(half) != 0)])
        return np.flatnonzero(run[m + 1 :] == run[: -m - 1]) + m + 1

    def take(self, rows: np.ndarray) -> "Panel":
        """Select these rows, which must be in ascending order. Skipped rows become gaps."""
        breaks = (np.diff(rows) != 1) | (np.diff(self.segment[rows]) != 0)
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in _PER_ROW},
            patient=np.unique(self.patient[rows], return_inverse=True)[1],
            segment=np.r_[0, np.cumsum(breaks)],
        )

    def complete(self) -> "Panel":
        """Select the rows with no missing value, for the methods that need complete cases."""
        whole = ~np.isnan(np.hstack([self.x, self.context])).any(axis=1)
        if whole.all():
            return self
        if not whole.any():
            raise InputError(
                "Every step has a missing value, and only the default method can use such steps. "
                "Use that method, or leave out the variables that are seldom measured."
            )
        part = self.take(np.flatnonzero(whole))
        centre, scale = part.x.mean(axis=0), part.x.std(axis=0)
        return replace(
            part,
            x=standardise(part.x),
            context=standardise(part.context),
            centre=self.centre + self.scale * centre,
            scale=self.scale * np.where(scale > 0, scale, 1.0),
        )

    def digest(self) -> str:
        """A hash of everything that an estimate can depend on."""
        digest = hashlib.sha256()
        for field in fields(self):
            value = getattr(self, field.name)
            is_array = isinstance(value, np.ndarray)
            digest.update(json.dumps(value.shape if is_array else value).encode())
            if is_array:
                digest.update(value.tobytes())
        return digest.hexdigest()


def build_panel(
    states: Any,
    actions: Any = None,
    context: Any = None,
    *,
    state_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
    context_names: Sequence[str] | None = None,
    categories: Sequence[str] = (),
    carry: Sequence[str] = (),
    clock: Sequence[np.ndarray] | None = None,
    spacing: Sequence[np.ndarray] | None = None,
    persons: Sequence[Any] | None = None,
    shift: Shift = None,
    keep_wild: bool = False,
) -> Panel:
    """Stack, check and standardise trajectories. A NaN is a hole, and a row without any state a gap.

    `categories` and `carry` name variables. `clock` has an array (T, 2) of hour and weekday for each
    series, and `spacing` an array (T,) of the times between its visits.
    `persons` says whose each series is; by default, each is another patient's.
    Wild values become holes, with a warning, unless `keep_wild` is set.
    """
    state = read_series(states, "states", state_names)
    action = read_series(actions, "actions", action_names, like=state)
    outside = read_series(context, "context", context_names, like=state)
    warnings: list[str] = []
    if not keep_wild:
        unordered = category_names((state, action, outside), categories)
        (state, action, outside), warnings = without_wild((state, action, outside), unordered)
    state, action, dropped = with_shifts(state, action, shift)
    roles = assign_roles(state, action, outside, categories, carry)

    rows = np.flatnonzero(~np.isnan(roles.states.values).all(axis=1))
    lengths = np.array(state.lengths)
    series = np.repeat(np.arange(len(lengths)), lengths)[rows]
    owners = series if persons is None else np.unique(np.asarray(persons), return_inverse=True)[1][series]
    notes = [*dropped, *roles.notes]
    if without_steps := len(lengths) - len(np.unique(series)):
        notes.append(f"{without_steps} of {len(lengths)} series have no usable step and were left out.")

    x = np.hstack([roles.states.values, roles.actions.values])[rows]
    centre, scale = moments(x)
    return Panel(
        x=(x - centre) / scale,
        context=standardise(roles.context.values[rows]),
        clock=np.empty((len(rows), 0)) if clock is None else np.vstack(clock).astype(float)[rows],
        spacing=np.empty((len(rows), 0))
        if spacing is None
        else _spacing(np.concatenate(spacing)[rows], series),
        patient=np.unique(owners, return_inverse=True)[1],
        series=series,
        segment=np.r_[0, np.cumsum((np.diff(series) != 0) | (np.diff(rows) != 1))],
        elapsed=rows - (np.cumsum(lengths) - lengths)[series],
        centre=centre,
        scale=scale,
        state_names=roles.states.names,
        offered=state.names,
        action_names=roles.actions.names,
        context_names=roles.context.names,
        categories=roles.categories,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _spacing(gaps: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The column of times since the visit before, or no column if they never vary."""
    gaps = np.where(np.diff(series, prepend=-1) == 0, gaps, np.nan)
    known = gaps[~np.isnan(gaps)]
    varies = len(known) and np.ptp(known) > _SAME_SPACING * known.max()
    return gaps[:, None] if varies else np.empty((len(gaps), 0))


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation over its known values; 1 in place of a deviation of 0."""
    known = ~np.isnan(values)
    count = np.maximum(known.sum(axis=0), 1)
    mean = np.where(known, values, 0.0).sum(axis=0) / count
    spread = np.sqrt((np.where(known, values - mean, 0.0) ** 2).sum(axis=0) / count)
    return mean, np.where(spread > 0, spread, 1.0)


def standardise(values: np.ndarray) -> np.ndarray:
    """Give each column mean 0 and, unless it is constant, variance 1. Holes stay."""
    mean, spread = moments(values)
    return (values - mean) / spread
