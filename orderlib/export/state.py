"""The columns of an observation that hold the last k steps and the context."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from orderlib.cohort.settings import CLOCK_CONTEXT
from orderlib.cohort.step_table import Series, Trajectories
from orderlib.panel.roles import carried

#: What a marked hole holds in a category, whose codes start at 0.
_NO_CODE = -1.0


@dataclass(frozen=True, eq=False)
class Feature:
    """One column of the observations: in the row of step t, it holds `values[t − lag]`."""

    name: str
    formula: str
    values: np.ndarray  #: for all patients' steps, end to end
    lag: int = 0


@dataclass(frozen=True, eq=False)
class State:
    usable: np.ndarray  #: for each step, whether it can be part of an observation
    features: list[Feature]
    constants: dict[str, float] = field(default_factory=dict)  #: what formulas take from the whole cohort
    definitions: dict[str, str] = field(default_factory=dict)  #: what formulas share, in order of need
    holes: dict[str, int] = field(default_factory=dict)  #: for each variable, the holes that are marked


def columns_of(series: Trajectories) -> dict[str, np.ndarray]:
    """Each variable's values in all patients' steps, end to end."""
    parts = [np.vstack(part) for part in (series.states, series.actions, series.context) if part]
    names = (*series.state_names, *series.action_names, *series.context_names)
    return dict(zip(names, np.hstack(parts).T, strict=True))


def patient_of(series: Trajectories) -> np.ndarray:
    return np.repeat(np.arange(len(series.ids)), [len(each) for each in series.states])


def symbols(names: Sequence[str]) -> dict[str, str]:
    """For each variable, a word of its own that a formula can hold."""
    found: dict[str, str] = {}
    for name in names:
        word = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in name)
        while word in found.values():
            word += "_"
        found[name] = word
    return found


def with_lasting(series: Trajectories, carry: Sequence[str], static: Sequence[str] = ()) -> Trajectories:
    """Variables that hold beyond their own step become context: the latest value, and if carried its age."""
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


def window(
    series: Trajectories,
    order: int,
    *,
    mark_holes: bool = False,
    past_context: bool = False,
    categories: Collection[str] = (),
) -> State:
    """S_{t−k+1}, A_{t−k+1}, …, S_t and the context at t; then earlier context; then the marks of holes."""
    columns, patient = columns_of(series), patient_of(series)
    earlier = range(order - 1, 0, -1)
    cells = [(name, lag) for lag in earlier for name in (*series.state_names, *series.action_names)]
    cells += [(name, 0) for name in (*series.state_names, *series.context_names)]
    if past_context:
        moving = [name for name in series.context_names if _changes(columns[name], patient)]
        cells += [(name, lag) for lag in earlier for name in moving if name not in CLOCK_CONTEXT]

    unknown = {name: np.isnan(values) for name, values in columns.items()}
    if mark_holes:
        usable = ~np.all([unknown[name] for name in series.state_names], axis=0)
    else:
        usable = ~np.any(list(unknown.values()), axis=0)
    holes = {name: count for name, _ in cells if (count := int((unknown[name] & usable).sum()))}
    words, constants = symbols(list(columns)), {}
    for name in holes:
        known = columns[name][~unknown[name]]
        fill = _NO_CODE if name in categories or not len(known) else float(known.mean())
        constants[f"fill_{words[name]}"] = fill
        columns[name] = np.where(unknown[name], fill, columns[name])

    features, marks = [], []
    for name, lag in cells:
        when = f"[t-{lag}]" if lag else "[t]"
        formula = f"lag(value({name!r}), {lag})" if lag else f"value({name!r})"
        if name in holes:
            marks.append(Feature(f"{name} missing{when}", f"missing({formula})", unknown[name], lag))
            formula = f"fill({formula}, fill_{words[name]})"
        features.append(Feature(name + when, formula, columns[name], lag))
    return State(usable, features + marks, constants, holes=holes)


def _changes(values: np.ndarray, patient: np.ndarray) -> bool:
    known = ~np.isnan(values)
    return bool(np.any((np.diff(values[known]) != 0) & (np.diff(patient[known]) == 0)))
