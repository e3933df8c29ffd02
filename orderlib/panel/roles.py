"""Decides which variables are left out, which become context, and which are categories."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from orderlib.errors import InputError
from orderlib.panel.arrays import Series

Column = tuple[str, np.ndarray]
#: Variables by name, or states by the position of their column; one will do for a list.
Choice = str | int | Iterable[str | int] | None


@dataclass(frozen=True, eq=False)
class Roles:
    states: Series
    actions: Series
    context: Series
    categories: tuple[str, ...]
    notes: tuple[str, ...]


def assign_roles(
    states: Series, actions: Series, context: Series, categories: Choice, carry: Choice
) -> Roles:
    parts = (states, actions, context)
    unordered, carry = category_names(parts, categories), chosen_names(carry, "carry", parts)
    if states.names and set(states.names) <= set(carry):
        raise InputError("carry names every state, so none is left to predict. Leave one out of it.")
    if np.isnan(states.values).all():
        raise InputError(f"There is no usable step: no value at all for {', '.join(states.names)}.")
    lengths = np.array(states.lengths)
    start = np.repeat(np.cumsum(lengths) - lengths, lengths)

    kept: tuple[list[Column], ...] = ([], [], [])
    moved: list[Column] = []
    notes = []
    for part, columns in zip(parts, kept, strict=True):
        for name, values in zip(part.names, part.values.T, strict=True):
            known = ~np.isnan(values)
            if not known.any():
                notes.append(f"The variable {name} has no value at all and was left out.")
                continue
            if np.ptp(values[known]) <= 1e-13 * np.abs(values[known]).max():
                notes.append(f"The variable {name} never varies and was left out.")
                continue
            if name in unordered:
                values = by_frequency(values)
            if name in carry:
                last, age = carried(values, start)
                # What was known one step earlier, so that a reading never helps to predict its own step.
                is_first = np.arange(len(start)) == start
                moved.append((name, np.where(is_first, np.nan, np.roll(last, 1))))
                moved.append((f"age of {name}", np.where(is_first, np.nan, np.roll(age, 1))))
            elif is_static(values, start):
                (columns if part is context else moved).append((name, carried(values, start)[0]))
                if part is not context:
                    notes.append(f"The variable {name} never changes within a series, so it is context.")
            else:
                columns.append((name, values))
    if not kept[0]:
        raise InputError(
            "No state variable varies within a series, so there is no order to find. Check the states given."
        )
    kept[2].extend(moved)
    state, action, outside = (_stack(columns, states.lengths) for columns in kept)
    still = tuple(name for columns in kept for name, _ in columns if name in unordered)
    return Roles(state, action, outside, still, tuple(notes))


def category_names(parts: tuple[Series, ...], categories: Choice) -> set[str]:
    """The variables that were named as categories, and those that came as such."""
    named = chosen_names(categories, "categories", parts)
    for name, doubt in (each for part in parts for each in part.doubts.items()):
        if name not in named:
            raise InputError(f"{doubt} If it is a category, say so: categories={name!r}.")
    return {*named, *(name for part in parts for name in part.categories)}


def chosen_names(choice: Choice, setting: str, parts: tuple[Series, ...]) -> list[str]:
    names, states = [name for part in parts for name in part.names], parts[0].names
    if choice is None:
        return []
    chosen = []
    for each in choice if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]:
        is_position = isinstance(each, Integral) and not isinstance(each, bool)
        if (isinstance(each, str) and each in names) or (is_position and str(each) in states):
            chosen.append(str(each))
        elif is_position and -len(states) <= int(each) < len(states):
            chosen.append(states[int(each)])
        else:
            raise InputError(
                f"{setting} names {each!r}, which is not a variable. Give names from {names}, or positions "
                f"of state columns from 0 to {len(states) - 1}."
            )
    return chosen


def carried(values: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Carry the last known value forward within each series, and return it with its age in steps."""
    rows = np.arange(len(values))
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, rows))
    seen = latest >= start
    return np.where(seen, values[latest], np.nan), np.where(seen, rows - latest, np.nan)


def by_frequency(values: np.ndarray) -> np.ndarray:
    """Recode as 0, 1, ... by falling frequency, then by first appearance, so that labels do not matter."""
    known = ~np.isnan(values)
    _, first, level, counts = np.unique(
        values[known], return_index=True, return_inverse=True, return_counts=True
    )
    codes = np.full(len(values), np.nan)
    codes[known] = np.argsort(np.lexsort((first, -counts)))[level]
    return codes


def is_static(values: np.ndarray, start: np.ndarray) -> bool:
    """Tell whether a variable is constant within series. A single late reading is no evidence of that."""
    rows = np.flatnonzero(~np.isnan(values))
    if np.any((np.diff(values[rows]) != 0) & (np.diff(start[rows]) == 0)):
        return False
    starts, counts = np.unique(start[rows], return_counts=True)
    return bool(2 * np.sum((counts > 1) | ~np.isnan(values[starts])) > len(starts))


def _stack(columns: list[Column], lengths: tuple[int, ...]) -> Series:
    values = np.column_stack([values for _, values in columns]) if columns else np.empty((sum(lengths), 0))
    return Series(values, lengths, tuple(name for name, _ in columns))
