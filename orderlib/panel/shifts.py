"""Moves actions to the rows in which they were taken, and outcomes to the rows after their actions."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np

from orderlib.errors import InputError
from orderlib.panel.arrays import Series
from orderlib.phrases import counted

MOST_SHIFT = 48
#: Steps by which to move all actions later, or those steps by the name of an action or a state.
Shift = int | Mapping[str, int] | None


def with_shifts(states: Series, actions: Series, shift: Shift) -> tuple[Series, Series, list[str]]:
    """Apply `shift` to the states and actions, with a note for each state that loses values."""
    if not isinstance(shift, Mapping):
        return states, shifted(actions, shift), []
    outcomes = {str(name): steps for name, steps in shift.items() if str(name) in states.names}
    others = {name: steps for name, steps in shift.items() if str(name) not in outcomes}
    for name in others:
        if str(name) not in actions.names:
            choices = [*actions.names, *states.names]
            raise InputError(
                f"shift names {name!r}, which is not an action or a state. Choose from {choices}."
            )
    for name, steps in outcomes.items():
        if not isinstance(steps, Integral) or isinstance(steps, bool) or int(steps) not in (0, 1):
            raise InputError(
                f"shift = {steps!r} is not allowed for the state {name!r}. Give 1 for an outcome that is "
                "written in its action's row."
            )
    moved, notes = shifted(states, outcomes or None), []
    if outcomes:
        # An empty row may stand for a night, and an outcome in it would let lags cross that night.
        moved.values[np.isnan(np.hstack([states.values, actions.values])).all(axis=1)] = np.nan
        lost = np.isnan(moved.values).sum(axis=0) - np.isnan(states.values).sum(axis=0)
        notes = [
            f"{name} was moved one row later, which dropped {counted(int(count), 'value')} with no next row."
            for name, count in zip(states.names, lost, strict=True)
            if count
        ]
    return moved, shifted(actions, others or None), notes


def shifted(actions: Series, shift: Shift) -> Series:
    """Row t gets the value of row t − shift of its own series, or a hole where there is none."""
    if shift is None:
        return actions
    if not actions.names:
        raise InputError("shift moves actions, and there are none. Pass actions, or leave shift out.")
    lengths = np.array(actions.lengths)
    row = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    values = actions.values.copy()
    for name, steps in (shift if isinstance(shift, Mapping) else dict.fromkeys(actions.names, shift)).items():
        if str(name) not in actions.names:
            raise InputError(
                f"shift names {name!r}, which is not an action. Choose from {list(actions.names)}."
            )
        if not isinstance(steps, Integral) or isinstance(steps, bool) or abs(int(steps)) > MOST_SHIFT:
            raise InputError(
                f"shift = {steps!r} is not allowed. Give a whole number of steps from {-MOST_SHIFT} to "
                f"{MOST_SHIFT}, or one for each action to move: {{{actions.names[0]!r}: 1}}."
            )
        j, source = actions.names.index(str(name)), row - int(steps)
        inside = (source >= 0) & (source < np.repeat(lengths, lengths))
        values[:, j] = np.where(inside, np.roll(values[:, j], int(steps)), np.nan)
    return replace(actions, values=values)
