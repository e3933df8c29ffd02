"""Build the columns of an observation that hold the last k steps and the context."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from orderlib.cohort.settings import CLOCK_CONTEXT
from orderlib.cohort.step_table import Trajectories
from orderlib.export.pairing import columns_of, patient_of

#: Fills a missing value in a category, whose codes start at 0.
_NO_CODE = -1.0


@dataclass(frozen=True, eq=False)
class Feature:
    """One column of the observations: in the row of step t, it holds `values[t − lag]`."""

    name: str
    formula: str
    values: np.ndarray  #: for all patients' steps, end to end
    lag: int = 0


@dataclass(frozen=True, eq=False)
class Observations:
    """The columns of an observation, for every step."""

    features: list[Feature]
    constants: dict[str, float] = field(default_factory=dict)  #: what formulas take from the whole cohort
    definitions: dict[str, str] = field(default_factory=dict)  #: what formulas share, in order of need
    holes: dict[str, int] = field(default_factory=dict)  #: for each variable, the holes that are marked

    def at(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([each.values[rows - each.lag].astype(np.float32) for each in self.features])


def symbols(names: Sequence[str]) -> dict[str, str]:
    """Give each variable a distinct identifier that a formula can use."""
    found: dict[str, str] = {}
    for name in names:
        word = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in name)
        while word in found.values():
            word += "_"
        found[name] = word
    return found


def window(
    series: Trajectories,
    order: int,
    usable: np.ndarray,
    *,
    moved: Collection[str] = (),
    past_context: bool = False,
    categories: Collection[str] = (),
) -> Observations:
    """Stack S_{t−k+1}, A_{t−k+1}, …, S_t and the context at t; then earlier context; then hole flags.

    `series` has each action in its own step. For one that is `moved`, A_{t−1} is the entry of step t.
    """
    columns, patient = columns_of(series), patient_of(series)
    earlier = range(order - 1, 0, -1)
    cells = [(name, lag) for lag in earlier for name in (*series.state_names, *series.action_names)]
    cells += [(name, 0) for name in (*series.state_names, *series.context_names)]
    if past_context:
        moving = [name for name in series.context_names if _changes(columns[name], patient)]
        cells += [(name, lag) for lag in earlier for name in moving if name not in CLOCK_CONTEXT]

    unknown = {name: np.isnan(values) for name, values in columns.items()}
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
        back = lag - (name in moved)
        if name in holes:
            marks.append(Feature(f"{name} missing{when}", f"missing({formula})", unknown[name], back))
            formula = f"fill({formula}, fill_{words[name]})"
        features.append(Feature(name + when, formula, columns[name], back))
    return Observations(features + marks, constants, holes=holes)


def _changes(values: np.ndarray, patient: np.ndarray) -> bool:
    known = ~np.isnan(values)
    return bool(np.any((np.diff(values[known]) != 0) & (np.diff(patient[known]) == 0)))
