"""Actions moved to the rows in which they were taken."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np

from orderlib.errors import InputError
from orderlib.panel.arrays import Series

MOST_SHIFT = 48
#: Steps by which to move all actions later, or those steps by an action's name.
Shift = int | Mapping[str, int] | None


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
            raise InputError(f"shift names {name!r}, which is no action. Choose from {list(actions.names)}.")
        if not isinstance(steps, Integral) or isinstance(steps, bool) or abs(int(steps)) > MOST_SHIFT:
            raise InputError(
                f"shift = {steps!r} is not allowed. Give a whole number of steps from {-MOST_SHIFT} to "
                f"{MOST_SHIFT}, or one for each action to move: {{{actions.names[0]!r}: 1}}."
            )
        j, source = actions.names.index(str(name)), row - int(steps)
        inside = (source >= 0) & (source < np.repeat(lengths, lengths))
        values[:, j] = np.where(inside, np.roll(values[:, j], int(steps)), np.nan)
    return replace(actions, values=values)
