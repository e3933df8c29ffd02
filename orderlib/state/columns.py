"""Defines the parts of a state, and computes their columns for any patients."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from orderlib.errors import InputError, OrderWarning
from orderlib.phrases import counted, listed
from orderlib.regression.adjustments import Adjustment
from orderlib.saved import Saved
from orderlib.state.recorded import Recorded
from orderlib.state.summaries import FORMULAS

Column = tuple[str, str, np.ndarray]  #: its name, its formula and its values


class StateVariable(Saved):
    name: str
    role: Literal["state", "action", "context"]
    #: The longest lag that is kept, counted from the next state; 0 if the variable is dropped.
    lag: int = Field(ge=0, le=200)
    fill: float = Field(allow_inf_nan=False)  #: the value that replaces a missing one
    marked: bool = False  #: whether its newest value has its own missing-value indicator
    lasting: Literal["static", "carried"] | None = None
    labels: tuple[str, ...] | None = None  #: of a category
    shift: int = 0  #: steps by which the user moved it
    constants: dict[str, float] = Field(default={})  #: of its summaries

    @property
    def back(self) -> range:
        """The steps before the present one that have a column. The present action is yet to be chosen."""
        return range(int(self.role == "action" and not self.lasting), self.lag)


class StateSummary(Saved):
    adjustment: Adjustment
    variable: str | None = None


def words_of(variables: Sequence[StateVariable], name: str | None) -> dict[str, str]:
    """Return a variable's name, and the unique identifier that stands for it in constants' names."""
    number = next((i for i, each in enumerate(variables) if each.name == name), 0)
    word = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in name or "")
    return {"name": name or "", "word": f"{word}_{number}"}


def build_columns(
    variables: Sequence[StateVariable], summaries: Sequence[StateSummary], recorded: Recorded
) -> Iterator[Column]:
    """Yield the state's columns: the values, the missing-value indicators, then the adjustments."""
    kept = [each for each in variables if each.back]
    values = {each.name: _recoded(each, recorded) for each in kept}
    recorded = replace(recorded, columns=values)
    timeline = recorded.timeline(
        tuple(each.name for each in kept if each.role == "state" and not each.lasting)
    )
    marks: list[Column] = []
    shared: dict[str, list[Column]] = {}
    for each in kept:
        latest, age = (
            recorded.latest(values[each.name], each.role == "action")
            if each.lasting
            else (values[each.name], None)
        )
        for back in each.back:
            column = latest if each.lasting else timeline.lag(latest, back)
            when, text = f"[t-{back}]" if back else "[t]", f"value({each.name!r})"
            text = f"lag({text}, {back})" if back else text
            yield (
                each.name + when,
                f"fill({text}, fill_{words_of(variables, each.name)['word']})",
                np.where(np.isnan(column), each.fill, column),
            )
            mark = f"{each.name} missing{when}", f"missing({text})", np.isnan(column)
            if each.marked and back == each.back[0]:
                marks.append(mark)
            else:
                others = f"others missing{when}"
                shared.setdefault("older values missing" if each.marked else others, []).append(mark)
        if each.lasting == "carried":
            yield (
                f"age of {each.name}[t]",
                f"fill(value({'age of ' + each.name!r}), 0)",
                np.nan_to_num(np.asarray(age)),
            )
    yield from marks
    for name, counted_marks in shared.items():
        _, texts, holes = zip(*counted_marks, strict=True)
        yield name, " + ".join(texts), np.sum(holes, axis=0)
    constants = {each.name: each.constants for each in kept}
    for summary in summaries:
        name, words = summary.variable or "", words_of(variables, summary.variable)
        for formula in FORMULAS[summary.adjustment]:
            column = formula.compute(values.get(name, recorded.start), constants.get(name, {}), timeline)
            yield formula.name.format(**words), formula.text.format(**words), np.nan_to_num(column)


def _recoded(variable: StateVariable, recorded: Recorded) -> np.ndarray:
    """Recode a category to the state's own codes. A label that it has not seen becomes missing."""
    values, labels = recorded.columns[variable.name], recorded.labels.get(variable.name)
    known = ~np.isnan(values)
    if variable.labels is None:
        if labels and known.any():
            raise InputError(
                f"{variable.name} holds labels in these data, but held numbers when the state was selected. "
                "Convert it to numbers."
            )
        return values
    present, index = np.unique(values[known], return_inverse=True)
    words = [labels[int(value)] if labels else f"{value:.15g}" for value in present]
    codes = np.array([variable.labels.index(word) if word in variable.labels else np.nan for word in words])
    found = np.full(len(values), np.nan)
    found[known] = codes[index]
    if unseen := [word for word in words if word not in variable.labels]:
        count = counted(int(np.sum(known & np.isnan(found))), "step")
        text = (
            f"The state has not seen {listed(unseen)} in {variable.name}, so it counts as missing in {count}."
        )
        warnings.warn(text, OrderWarning, stacklevel=5)
    return found
