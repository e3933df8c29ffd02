"""Build the observation columns for a result's adjustments (`given`), each with its name and formula.

`NOTATION` says how to read a formula. The tests compute every column again from these texts alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orderlib.cohort.step_table import Trajectories
from orderlib.errors import InputError
from orderlib.export.pairing import columns_of, patient_of
from orderlib.export.window import Feature, Observations, symbols
from orderlib.panel.build import Panel
from orderlib.regression.adjustments import (
    WEIGHTS,
    Adjustment,
    Summary,
    possible_adjustments,
    summarise_ahead,
)
from orderlib.regression.columns import FEW_VALUES, bulk, describe, winsorise

NOTATION = (
    "A formula gives a column at step t from one patient's record so far. A step without any state is a gap, "
    "in which every value is unknown. Arithmetic on an unknown value gives an unknown one.",
    "value(name): the variable at t in the table's unit; a category's code; an action's level. "
    "Of a carried or static variable, the latest value, whose age is counted in steps",
    "Of an action in moved_actions, the value at t is the table's entry of step t + 1",
    "lag(x, n): x as it was n steps before t; unknown if a gap lies between",
    "missing(x): 1 if x is unknown, else 0",
    "fill(x, c): x, or c if x is unknown",
    "total(x), count(x), first(x): the sum, the number and the first of the known x from the record's start "
    "up to and including t, across gaps; 0 if there is none",
    "total_before(x), count_before(x), first_before(x): the same without step t",
    "excess(y, x, b, w): total((y - b * x) * x) / (total(x * x) + w), over the steps where both are known",
    "tame(x, low, high, width): c + sign(x - c) * width * log(1 + abs(x - c) / width), "
    "with c = min(max(x, low), high)",
    "recode(x, list): entry x of the list, counted from 0",
    "steps: the steps from the record's start to t, gaps included; 0 in the first",
    "next_hour, next_weekday: the table's clock at the start of step t + 1; 13:30 is 13.5, and Monday is 1",
    "hour, weekday: the same at the start of step t",
    "clip(x, low, high): min(max(x, low), high)",
    "held(x): for how many steps in a row, up to and including t, x is known to have had its value at t",
    "censored(x): 1 if x is unknown in the step before those, or the record starts with them; else 0",
    "spacing: the days from the visit before t to the visit t; unknown at the first visit that has a state",
    "abs, floor, log (natural), max, sin, cos and pi are as usual; a comparison gives 1 or 0",
)

#: A column's name and its formula.
Text = tuple[str, str]

_NEEDS = {"duration": "state with few values", "spacing": "irregular visits"}


def with_given(
    state: Observations,
    series: Trajectories,
    panel: Panel,
    given: Sequence[Adjustment],
    next_clock: np.ndarray,
) -> Observations:
    """Add the adjustment terms that the estimator used to forecast step t + 1. `next_clock` is (steps, 2)."""
    columns, patient = columns_of(series), patient_of(series)
    rows = np.searchsorted(patient, panel.series) + panel.elapsed
    writer = _Writer(panel, {name: values[rows] for name, values in columns.items()})
    x = np.array([np.where(each.known, each.value, np.nan) for each in map(describe, panel.x.T)])
    if {"level", "dynamics"} & set(given):
        for j in range(len(panel.names)):
            writer.standardise(j)

    features = list(state.features)
    for adjustment in given:
        if adjustment in ("hour", "weekday") and not panel.clock.shape[1]:
            raise InputError(
                f"The result is given the {adjustment}, and these data have no clock, as their time_format "
                "counts from a start. Export the data of that result, or run these data first."
            )
        if adjustment in _NEEDS and adjustment not in possible_adjustments(panel):
            raise InputError(
                f"The result is given the {adjustment}, and these data have no {_NEEDS[adjustment]}. Export "
                "the data of that result, or run these data first."
            )
        for (name, formula), term in writer.terms(adjustment, x, next_clock[rows]).items():
            values = np.zeros(len(patient), dtype=np.float32)
            values[rows] = term
            features.append(Feature(name, formula, values))
    constants = state.constants | {name: float(value) for name, value in writer.constants.items()}
    return replace(state, features=features, constants=constants, definitions=writer.definitions)


class _Writer:
    """Writes the name and formula of each adjustment term, and collects the constants that they use."""

    def __init__(self, panel: Panel, raw: dict[str, np.ndarray]) -> None:
        self.panel, self.raw, self.words = panel, raw, symbols(list(raw))
        self.constants: dict[str, float] = {}
        self.definitions: dict[str, str] = {}

    def standardise(self, j: int) -> None:
        """Define z: variable j as the estimator's regressors see it."""
        panel, name = self.panel, self.panel.names[j]
        raw, v = self.raw[name], self.words[name]
        known = ~np.isnan(raw)
        value, values = f"value({name!r})", raw[known]
        if name in panel.categories:
            codes = np.zeros(int(values.max()) + 1, dtype=int)
            ranks = np.rint(panel.x[known, j] * panel.scale[j] + panel.centre[j])
            codes[values.astype(int)] = ranks
            value, values = f"recode({value}, {codes.tolist()})", ranks
        distinct, counts = np.unique(values, return_counts=True)
        share = counts / counts.sum()
        rank = np.cumsum(share) - share / 2
        centre = share @ (tamed := winsorise(distinct, rank))
        numbers = (*bulk(distinct, rank), centre, np.sqrt(share @ (tamed - centre) ** 2))
        for key, number in zip(("low", "high", "width", "centre", "scale"), numbers, strict=True):
            self.constants[f"{key}_{v}"] = number
        self.definitions[f"z_{v}"] = f"(tame({value}, low_{v}, high_{v}, width_{v}) - centre_{v}) / scale_{v}"

    def terms(self, adjustment: Adjustment, x: np.ndarray, next_clock: np.ndarray) -> dict[Text, np.ndarray]:
        """One adjustment's columns on the panel's rows. Equal knots of a trend give one column."""
        if adjustment == "spacing":
            return self._past_spacing()
        found: dict[Text, np.ndarray] = {}
        for summary in summarise_ahead(self.panel, x, adjustment, next_clock):
            terms = list(summary.terms)
            if adjustment in ("hour", "weekday"):
                terms.append(np.asarray(summary.lead))
            found.update(zip(self._texts(summary, x), terms, strict=True))
        return found

    def _past_spacing(self) -> dict[Text, np.ndarray]:
        """Give the time since the last visit.

        The estimator uses the time to the next, which no policy knows.
        """
        days = self.panel.spacing[:, 0]
        self.constants["usual_spacing"] = usual = float(np.nanmedian(days))
        return {
            ("spacing: days[t]", "fill(spacing, usual_spacing)"): np.nan_to_num(days, nan=usual),
            ("spacing: missing[t]", "missing(spacing)"): np.isnan(days),
        }

    def _texts(self, summary: Summary, x: np.ndarray) -> list[Text]:
        adjustment = summary.adjustment
        if summary.variable is not None:
            name = self.panel.names[summary.variable]
            if adjustment == "duration":
                return self._duration(name, x[summary.variable])
            return self._level(name) if adjustment == "level" else self._dynamics(name, summary.constants)
        if adjustment == "trend":
            knots = {knot: f"knot_{number}" for number, knot in enumerate(sorted(set(summary.constants)))}
            self.constants |= {word: knot for knot, word in knots.items()}
            pieces = [
                (f"trend: steps past {knot:g}[t+1]", f"max(steps + 1 - {knots[knot]}, 0)")
                for knot in summary.constants
            ]
            return [*pieces, ("trend: log steps[t+1]", "log(steps + 2)")]
        marks = [
            (f"{adjustment}: is {n:g}[t+1]", f"floor(next_{adjustment}) == {n:g}") for n in summary.constants
        ]
        return [*marks, (f"{adjustment}: value[t+1]", f"next_{adjustment}")]

    def _duration(self, name: str, coded: np.ndarray) -> list[Text]:
        value, known = f"value({name!r})", ~np.isnan(coded)
        shapes = {
            "log steps": f"log(held({value}))",
            "inverse steps": f"1 / held({value})",
            "censored": f"censored({value})",
            "censored log steps": f"censored({value}) * log(held({value}))",
        }
        firsts = np.unique(coded[known], return_index=True)[1][:FEW_VALUES]
        return [
            (f"duration: {what} of {name} = {each}[t]", f"fill(({value} == {each}) * {shape}, 0)")
            for each in self.raw[name][known][firsts].tolist()
            for what, shape in shapes.items()
        ]

    def _level(self, name: str) -> list[Text]:
        z = f"z_{self.words[name]}"
        is_state = name in self.panel.state_names
        until, when, latest = ("", "[t]", z) if is_state else ("_before", "[t-1]", f"lag({z}, 1)")
        total, count = f"total{until}({z})", f"count{until}({z})"
        return [
            *((f"level: mean {w} of {name}{when}", f"{total} / ({count} + {w})") for w in WEIGHTS),
            (f"level: first of {name}{when}", f"first{until}({z}) / ({count} + {WEIGHTS[0]})"),
            (f"level: latest of {name}{when}", f"fill({latest}, 0) / ({count} + {WEIGHTS[0]})"),
        ]

    def _mean_before(self, name: str) -> str:
        v = self.words[name]
        self.definitions[f"before_{v}"] = f"total_before(z_{v}) / (count_before(z_{v}) + {WEIGHTS[0]})"
        return f"before_{v}"

    def _dynamics(self, name: str, constants: tuple[float, ...]) -> list[Text]:
        v = self.words[name]
        z, before, mean, news = f"z_{v}", self._mean_before(name), f"mean_{v}", f"news_{v}"
        self.definitions[mean] = f"total({z}) / (count({z}) + {WEIGHTS[0]})"
        self.definitions[news] = f"{z} - {before} - slope2_{v} * (lag({z}, 1) - {before})"
        slopes = [
            ("lag 1", z, f"lag({z}, 1)", f" * fill({z}, 0)"),
            ("lag 1 about level", f"{z} - {before}", f"lag({z}, 1) - {before}", f" * fill({z} - {mean}, 0)"),
            ("lag 2", news, f"lag({z}, 2) - {before}", f" * fill(lag({z}, 1) - {mean}, 0)"),
        ]
        for action in self.panel.action_names:
            driver = f"lag(z_{self.words[action]}, 1) - {self._mean_before(action)}"
            slopes.append((f"slope on {action}", news, driver, ""))
        texts = []
        for number, (what, effect, driver, factor) in enumerate(slopes, 1):
            self.constants[slope := f"slope{number}_{v}"] = constants[number - 1]
            texts += [
                (f"dynamics: {what}, {w} of {name}[t]", f"excess({effect}, {driver}, {slope}, {w}){factor}")
                for w in WEIGHTS
            ]
        self.constants[f"size_{v}"] = constants[-1]
        return texts + [
            (f"dynamics: spread, {w} of {name}[t]", f"total(abs({news}) - size_{v}) / (count({news}) + {w})")
            for w in WEIGHTS
        ]
