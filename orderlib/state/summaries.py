"""Computes each adjustment's columns. Row t uses only its own series up to step t, and stored constants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orderlib.regression.adjustments import Adjustment, time_in_state

#: A patient's running mean and running slope are shrunk to the cohort's with the weight of so many steps.
MEAN_WEIGHT, SLOPE_WEIGHT = 4, 12
#: The adjustments that describe one state. The others describe the time.
OF_A_STATE: tuple[Adjustment, ...] = ("level", "dynamics", "duration")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where each row stands in its series."""

    start: np.ndarray  #: the series' first row
    depth: np.ndarray  #: the steps before it since the last gap; −1 in a gap
    steps: np.ndarray  #: the steps since the series began
    clock: np.ndarray | None  #: (n, 2) the hour of day and the weekday
    spacing: np.ndarray | None  #: the time since the visit before

    def lag(self, values: np.ndarray, steps: int) -> np.ndarray:
        return np.where(self.depth >= steps, np.roll(values, steps), np.nan)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum the known values so far. Each series is summed apart, so that others cannot affect rounding."""
        known = np.where(np.isnan(values) | (self.depth < 0), 0.0, values)
        return np.concatenate([np.cumsum(part) for part in np.split(known, np.unique(self.start)[1:])])

    def has(self, adjustment: Adjustment) -> bool:
        return {"hour": self.clock, "weekday": self.clock, "spacing": self.spacing}.get(
            adjustment, True
        ) is not None


class Formula(NamedTuple):
    """One column. In `name` and `text`, `{name}` is the variable and `{word}` its identifier."""

    name: str
    text: str
    compute: Callable[[np.ndarray, Mapping[str, float], Timeline], np.ndarray]


def fit_constants(values: np.ndarray, timeline: Timeline) -> dict[str, float]:
    """Estimate, from the training patients, the constants that a variable's summaries need."""
    low, high = np.nanquantile(values, [0.001, 0.999]).tolist()
    constants = {"low": low, "high": high, "mean": float(np.nanmean(np.clip(values, low, high)))}
    now, before = _deviations(values, constants, timeline)
    both = ~np.isnan(now + before)
    # BLAS would split these sums among its threads, and their last digits would depend on the cores.
    square = max(float(np.sum(before[both] ** 2)), 1e-300)
    return constants | {
        "slope": float(np.sum(now[both] * before[both])) / square,
        "variance": square / max(int(both.sum()), 1),
    }


def _level(values: np.ndarray, constants: Mapping[str, float], timeline: Timeline) -> np.ndarray:
    total = timeline.total(np.clip(values, constants["low"], constants["high"]))
    return (total + MEAN_WEIGHT * constants["mean"]) / (timeline.total(values * 0 + 1) + MEAN_WEIGHT)


def _deviations(
    values: np.ndarray, constants: Mapping[str, float], timeline: Timeline
) -> tuple[np.ndarray, np.ndarray]:
    now = np.clip(values, constants["low"], constants["high"]) - _level(values, constants, timeline)
    return now, timeline.lag(now, 1)


def _slope(values: np.ndarray, constants: Mapping[str, float], timeline: Timeline) -> np.ndarray:
    """By how much the patient's own slope on the last value exceeds the cohort's."""
    now, before = _deviations(values, constants, timeline)
    excess = timeline.total((now - constants["slope"] * before) * before)
    return excess / (timeline.total(before * before + 0 * now) + SLOPE_WEIGHT * constants["variance"])


def _pull(values: np.ndarray, constants: Mapping[str, float], timeline: Timeline) -> np.ndarray:
    return _slope(values, constants, timeline) * np.nan_to_num(_deviations(values, constants, timeline)[0])


def _duration(values: np.ndarray, _: Mapping[str, float], timeline: Timeline) -> np.ndarray:
    return np.where(np.isnan(values), 0.0, np.log(time_in_state(values, timeline.depth)[0]))


def _waves(hand: int, name: str, period: int, harmonics: int) -> list[Formula]:
    def formula(shape: str, n: int) -> Formula:
        def compute(_: np.ndarray, __: Mapping[str, float], timeline: Timeline) -> np.ndarray:
            assert timeline.clock is not None
            return getattr(np, shape)(2 * np.pi * n * timeline.clock[:, hand] / period)

        return Formula(f"{name}: {shape} {n}", f"{shape}(2 * pi * {n} * {name} / {period})", compute)

    return [formula(shape, n) for n in range(1, harmonics + 1) for shape in ("sin", "cos")]


#: What the formulas of `level` and `dynamics` share, in order of need.
DEFINITIONS = {
    "bounded_{word}": "clip(value({name!r}), low_{word}, high_{word})",
    "level_{word}": f"(total(bounded_{{word}}) + {MEAN_WEIGHT} * mean_{{word}}) / (count(bounded_{{word}}) "
    f"+ {MEAN_WEIGHT})",
    "deviation_{word}": "bounded_{word} - level_{word}",
}
_SLOPE = f"excess(deviation_{{word}}, lag(deviation_{{word}}, 1), slope_{{word}}, {SLOPE_WEIGHT} * "
_SLOPE += "variance_{word})"
FORMULAS: dict[Adjustment, list[Formula]] = {
    "level": [Formula("level of {name}", "level_{word}", _level)],
    "dynamics": [
        Formula("dynamics of {name}: slope", _SLOPE, _slope),
        Formula("dynamics of {name}: effect", _SLOPE + " * fill(deviation_{word}, 0)", _pull),
    ],
    "hour": _waves(0, "hour", 24, 2),
    "weekday": _waves(1, "weekday", 7, 2),
    "trend": [
        Formula("trend: log steps", "log(steps + 1)", lambda _, __, timeline: np.log1p(timeline.steps))
    ],
    "duration": [Formula("duration of {name}: log steps", "fill(log(held(value({name!r}))), 0)", _duration)],
    "spacing": [
        Formula(
            "spacing: log time",
            "fill(log(spacing), 0)",
            lambda _, __, timeline: np.nan_to_num(np.log(np.asarray(timeline.spacing))),
        )
    ],
}
