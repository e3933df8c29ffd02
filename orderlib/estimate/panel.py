"""The trajectories of a cohort as one standardised array, with the gaps marked."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.inputs.arrays import Series, read_series


@dataclass(frozen=True, eq=False)
class Panel:
    """The n usable steps of all patients, in order of patient and time."""

    x: np.ndarray  #: (n, p + d) X_t = (S_t, A_t), each column with mean 0 and variance 1
    context: np.ndarray  #: (n, c) standardised likewise
    patient: np.ndarray  #: (n,) 0, 1, ... over the patients who have a usable step
    segment: np.ndarray  #: (n,) number of the gap-free stretch
    centre: np.ndarray  #: (p + d,) the means that were taken off
    scale: np.ndarray  #: (p + d,) the standard deviations that were divided out
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    context_names: tuple[str, ...]
    notes: tuple[str, ...]  #: what was left out, and why

    @property
    def p(self) -> int:
        return len(self.state_names)

    @property
    def steps(self) -> int:
        return len(self.x)

    @property
    def patients(self) -> int:
        return int(self.patient[-1]) + 1

    def targets(self, m: int, half: np.ndarray) -> np.ndarray:
        """Rows t for which t − m − 1 … t lie in one gap-free stretch and carry one label in `half`."""
        run = np.cumsum(np.r_[0, (np.diff(self.segment) != 0) | (np.diff(half) != 0)])
        return np.flatnonzero(run[m + 1 :] == run[: -m - 1]) + m + 1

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
) -> Panel:
    """Stack, check and standardise trajectories. A row with a NaN is a gap."""
    state = read_series(states, "states", state_names)
    parts = [
        state,
        read_series(actions, "actions", action_names, like=state),
        read_series(context, "context", context_names, like=state),
    ]
    usable = ~np.any([np.isnan(part.values).any(axis=1) for part in parts], axis=0)
    if not usable.any():
        empty = [name for part in parts for name in part.empty_columns()]
        cause = f"no value at all for {', '.join(empty)}" if empty else "every row holds a NaN"
        raise InputError(f"There is no usable step: {cause}. Leave out the variables that were not recorded.")

    rows = np.flatnonzero(usable)
    owner = np.repeat(np.arange(len(state.lengths)), state.lengths)[rows]
    new_patient = np.r_[False, np.diff(owner) != 0]
    new_segment = new_patient | np.r_[False, np.diff(rows) != 1]

    notes: list[str] = []
    state, action, given = (_varying(part, rows, notes) for part in parts)
    if not state.names:
        raise InputError("No state variable varies, so there is no order to find. Check the states given.")
    if without_steps := len(state.lengths) - int(new_patient.sum()) - 1:
        notes.append(f"{without_steps} of {len(state.lengths)} series have no usable step and were left out.")

    x = np.hstack([state.values, action.values])
    return Panel(
        x=standardise(x),
        context=standardise(given.values),
        patient=np.cumsum(new_patient),
        segment=np.cumsum(new_segment),
        centre=x.mean(axis=0),
        scale=x.std(axis=0),
        state_names=state.names,
        action_names=action.names,
        context_names=given.names,
        notes=tuple(notes),
    )


def standardise(values: np.ndarray) -> np.ndarray:
    """Give each column mean 0 and, unless it is constant, variance 1."""
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)


def _varying(series: Series, rows: np.ndarray, notes: list[str]) -> Series:
    """The given rows, without the columns that are constant up to rounding."""
    values = series.values[rows]
    varies = np.ptp(values, axis=0) > 1e-13 * np.abs(values).max(axis=0)
    names = np.array(series.names, dtype=object)
    notes.extend(f"The variable {name} never varies and was left out." for name in names[~varies])
    return Series(np.ascontiguousarray(values[:, varies]), series.lengths, tuple(names[varies]))
