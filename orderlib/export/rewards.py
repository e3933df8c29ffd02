"""Compute the reward of each transition, from the glucose reward, a user's function or a column."""

import importlib
import runpy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.step_table import Trajectories
from orderlib.cohort.variables import GLUCOSE
from orderlib.errors import InputError
from orderlib.phrases import listed
from orderlib.settings import is_code

#: For each variable's name, its values in all transitions.
Columns = Mapping[str, np.ndarray]
#: reward(state, action, next_state) gives one number per transition.
Reward = Callable[[Columns, Columns, Columns], ArrayLike]


def glucose_reward(state: Columns, action: Columns, next_state: Columns) -> np.ndarray:
    """The penalty of Shi et al. (2020) on the next glucose, in mg/dL, outside 80 to 140."""
    glucose = next_state[GLUCOSE.name]
    return 0.0 - (np.maximum(80 - glucose, 0) ** 2 + np.maximum(glucose - 140, 0) ** 1.35) / 30


def column_reward(name: str) -> Reward:
    """Make a reward of a variable's value in the next step or, for an action, of the value that was taken."""
    return lambda state, action, next_state: action[name] if name in action else next_state[name]


def named_reward(name: str | None) -> Reward | str | None:
    """A column's name stays as it is. FILE.py:FUNCTION or MODULE:FUNCTION is loaded, which runs its code."""
    if name is None or not is_code(name):
        return name
    home, _, function = name.rpartition(":")
    if not home or not function.isidentifier():
        raise InputError(f"--reward {name} names no function. Write FILE.py:FUNCTION or MODULE:FUNCTION.")
    try:
        names = runpy.run_path(home) if home.endswith(".py") else vars(importlib.import_module(home))
    except Exception as error:
        hint = "" if home.endswith(".py") else " For a file, write its name with .py."
        raise InputError(
            f"The reward's {home} cannot be loaded: {type(error).__name__}: {error}.{hint}"
        ) from error
    if not callable(names.get(function)):
        raise InputError(f"{home} has no function called {function}. Correct the name after --reward.")
    reward: Reward = names[function]
    return reward


def check_glucose(cohort: CohortSummary, series: Trajectories) -> None:
    cure = "Give a reward of your own: --reward COLUMN or --reward FILE.py:FUNCTION, or reward= in Python."
    if GLUCOSE.name not in series.state_names:
        raise InputError(
            f"The default reward needs a state called glucose, and the states are "
            f"{listed(series.state_names)}. {cure}"
        )
    unit = next(variable.unit for variable in cohort.variables if variable.name == GLUCOSE.name)
    if unit.lower() != GLUCOSE.unit.lower():
        found = f"is in {unit}" if unit else "has no stated unit"
        raise InputError(f"The default reward needs glucose in {GLUCOSE.unit}, and here it {found}. {cure}")


class Watched(dict[str, np.ndarray]):
    """Columns that record which are read, and where those are missing. `spare` ones are given on request.

    A comparison with NaN is merely false, so a reward's own result does not show that it met a missing value.
    """

    def __init__(self, columns: Columns, rows: np.ndarray, spare: Columns) -> None:
        super().__init__({name: values[rows] for name, values in columns.items()})
        self._rows, self._spare = rows, spare
        self.holes = np.zeros(len(rows), dtype=bool)
        self.read: set[str] = set()

    def __missing__(self, name: str) -> np.ndarray:
        return self._spare[name][self._rows]

    def __getitem__(self, name: str) -> np.ndarray:
        values = super().__getitem__(name)
        self.holes |= np.isnan(values)
        self.read.add(name)
        return values

    def __iter__(self) -> Any:
        # With its own __iter__, a copy such as dict(state) goes through __getitem__.
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self or name in self._spare else default

    def items(self) -> Any:
        return {name: self[name] for name in self}.items()

    def values(self) -> Any:
        return {name: self[name] for name in self}.values()


def compute_rewards(reward: Reward, state: Watched, action: Watched, next_state: Watched) -> np.ndarray:
    """One number per transition, and NaN where a variable that the reward reads has a hole."""
    count = len(action.holes)
    try:
        with np.errstate(over="ignore"):
            values = np.asarray(reward(state, action, next_state), dtype=np.float32)
    except Exception as error:
        raise InputError(
            f"The reward failed with {type(error).__name__}: {error}. It is called once, as "
            f"reward(state, action, next_state), with a whole array under each name. A state has "
            f"{listed(state, 40)}; the action has {listed(action, 40)}."
        ) from error
    if values.shape not in ((count,), (count, 1)):
        raise InputError(
            f"The reward must return one number for each of {count:,} transitions, not shape {values.shape}."
        )
    values, unknown = values.reshape(count), state.holes | action.holes | next_state.holes
    if faults := int((~np.isfinite(values) & ~unknown).sum()):
        raise InputError(
            f"The reward is NaN or infinite in {faults:,} of {count:,} transitions. Correct it so that it "
            "is finite in all of them."
        )
    return np.where(unknown, np.nan, values)
