"""Computes the adjustments: covariates made from a series' own past or from its times.

Every term of row t uses the values before t alone, beside a few constants of the whole cohort. So a policy
can compute it too.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from orderlib.panel.build import Panel
from orderlib.regression.columns import FEW_VALUES

Adjustment = Literal["level", "dynamics", "hour", "weekday", "trend", "duration", "spacing"]
ADJUSTMENTS: tuple[Adjustment, ...] = get_args(Adjustment)

#: A patient's running estimate is shrunk with the weight of this many steps. The regression mixes the
#: two, and so suits patients who differ much and patients who differ little.
WEIGHTS = (2, 12)
#: A trend is piecewise linear in the steps since the start, with about as many rows in each piece.
TREND_PIECES = 8


@dataclass(frozen=True, eq=False)
class Summary:
    """The terms that one adjustment has for one variable, or for all."""

    adjustment: Adjustment
    variable: int | None  #: the column of X that they describe
    terms: np.ndarray  #: (·, n) which enter every regression
    lead: np.ndarray | None  #: (n,) the one whose nonlinear terms and products are candidates too
    constants: tuple[float, ...] = ()  #: what the terms take from the whole cohort


def possible_adjustments(panel: Panel) -> tuple[Adjustment, ...]:
    """The adjustments that the data have: some need a clock, irregular visits or a discrete state."""
    hour, weekday = np.ptp(panel.clock, axis=0) if panel.clock.size else (0, 0)
    has = {
        "hour": hour,
        "weekday": weekday,
        "spacing": panel.spacing.size,
        "duration": _discrete_states(panel),
    }
    return tuple(name for name in ADJUSTMENTS if has.get(name, True))


def _discrete_states(panel: Panel) -> list[int]:
    distinct = (np.unique(values[~np.isnan(values)]) for values in panel.x.T[: panel.p])
    return [
        j
        for j, values in enumerate(distinct)
        if len(values) <= FEW_VALUES or panel.names[j] in panel.categories
    ]


def summarise(panel: Panel, x: np.ndarray, adjustment: Adjustment) -> list[Summary]:
    """Compute one adjustment's terms. `x` is X as (p + d, n), with NaN for missing values."""
    return _summaries(panel, x, adjustment, panel.clock, ahead=False)


def summarise_ahead(
    panel: Panel, x: np.ndarray, adjustment: Adjustment, next_clock: np.ndarray
) -> list[Summary]:
    """In row t, the terms of step t + 1 as far as they are known before A_t is chosen.

    So an action's level stops at A_{t−1}, and a slope on an action is not yet multiplied by it. The
    spacing of the coming visit is not known then, so that adjustment has no such terms.
    """
    return _summaries(panel, x, adjustment, next_clock, ahead=True)


def _summaries(
    panel: Panel, x: np.ndarray, adjustment: Adjustment, clock: np.ndarray, ahead: bool
) -> list[Summary]:
    past, seen = _Past(panel), _Past(panel, ahead)
    if adjustment == "level":
        return [_level(past, seen if j < panel.p else past, values, j) for j, values in enumerate(x)]
    if adjustment == "dynamics":
        return [_dynamics(past, seen, values, x[panel.p :], j) for j, values in enumerate(x[: panel.p])]
    if adjustment == "duration":
        return [_duration(seen, x[j], j) for j in _discrete_states(panel)]
    if adjustment == "spacing":
        return _spacing(panel, past, x[: panel.p])
    if adjustment == "trend":
        knots = np.quantile(panel.elapsed.astype(float), np.arange(TREND_PIECES) / TREND_PIECES)
        steps = panel.elapsed + float(ahead)
        terms = np.vstack([np.maximum(steps - knots[:, None], 0), np.log1p(steps)])
        return [Summary(adjustment, None, terms, steps, tuple(knots))]
    hand = ("hour", "weekday").index(adjustment)
    values, marks = clock[:, hand], np.unique(np.floor(panel.clock[:, hand]))[1:]
    return [
        Summary(adjustment, None, (np.floor(values) == marks[:, None]).astype(float), values, tuple(marks))
    ]


class _Past:
    """What lies before each row; or, if `ahead`, before the step that would follow it."""

    def __init__(self, panel: Panel, ahead: bool = False) -> None:
        self.start, self.ahead = np.searchsorted(panel.series, panel.series), ahead
        self.depth = panel.depth

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of the known values so far, within each series."""
        known = np.where(np.isnan(values), 0.0, values)
        through = np.cumsum(known)
        before = through - known
        return (through if self.ahead else before) - before[self.start]

    def count(self, values: np.ndarray) -> np.ndarray:
        return self.total(1.0 - np.isnan(values))

    def mean(self, values: np.ndarray, weight: float) -> np.ndarray:
        return self.total(values) / (self.count(values) + weight)

    def lag(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        steps -= self.ahead
        return np.where(self.depth >= steps, np.roll(values, steps), np.nan)


def _level(past: _Past, seen: _Past, values: np.ndarray, variable: int) -> Summary:
    """Compute the running mean, with terms that let the first and the latest values weigh differently."""
    total, count = seen.total(values), seen.count(values)
    first = seen.total(np.where(past.count(values) == 0, values, 0.0))
    latest = [np.nan_to_num(seen.lag(values))]
    terms = [total / (count + weight) for weight in WEIGHTS]
    terms += [each / (count + WEIGHTS[0]) for each in (first, *latest)]
    return Summary("level", variable, np.array(terms, dtype=np.float32), terms[0])


def _dynamics(past: _Past, seen: _Past, values: np.ndarray, actions: np.ndarray, variable: int) -> Summary:
    """Running slopes on the variable's last two values and on each action, and the size of its changes.

    Its constants are the cohort's slopes, then the cohort's mean size.
    """
    level = past.mean(values, WEIGHTS[0])
    drivers = _own_drivers(past, values)
    drivers += [past.lag(action) - past.mean(action, WEIGHTS[0]) for action in actions]
    factors = _own_drivers(seen, values) + [np.ones(len(values))] * len(actions) if seen.ahead else drivers
    innovation = values - level - _slope(values - level, drivers[1])[0] * drivers[1]
    effects = [values, values - level] + [innovation] * (1 + len(actions))
    terms, constants = [], []
    for effect, driver, factor in zip(effects, drivers, factors, strict=True):
        pooled, products, squares = _slope(effect, driver)
        # The factor times the excess of the running slope over the cohort's.
        surplus, mass = seen.total(products - pooled * squares), seen.total(squares)
        terms += [surplus / (mass + weight) * np.nan_to_num(factor) for weight in WEIGHTS]
        constants.append(pooled)
    size = np.abs(innovation)
    usual = np.nansum(size) / max(np.sum(~np.isnan(size)), 1)
    spread = [seen.mean(size - usual, weight) for weight in WEIGHTS]
    table = np.array(terms + spread, dtype=np.float32)
    return Summary("dynamics", variable, table, spread[0], (*constants, usual))


def time_in_state(values: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For how many steps each row's value has held, and whether it may have held longer than was seen."""
    rows, unseen = np.arange(len(values)), (depth == 0) | np.isnan(np.roll(values, 1))
    start = np.maximum.accumulate(np.where(unseen | (values != np.roll(values, 1)), rows, 0))
    return rows - start + 1.0, unseen[start]


def _duration(seen: _Past, values: np.ndarray, variable: int) -> Summary:
    """For each value of a discrete state, the logarithm and the inverse of the time spent in it."""
    steps, censored = time_in_state(values, seen.depth)
    shapes = np.array([np.log(steps), 1 / steps, censored, censored * np.log(steps)])
    common = np.unique(values[~np.isnan(values)])[:FEW_VALUES]
    terms = [seen.lag(shape * (values == value)) for value in common for shape in shapes]
    return Summary(
        "duration", variable, np.nan_to_num(terms).astype(np.float32), np.nan_to_num(seen.lag(shapes[0]))
    )


def _spacing(panel: Panel, past: _Past, states: np.ndarray) -> list[Summary]:
    """Compute a linear spline in the log time since the last visit, alone and times each last state."""
    gap = np.log(panel.spacing[:, 0])
    knots = np.nanquantile(gap, np.arange(TREND_PIECES // 2) / (TREND_PIECES // 2))
    gap = np.nan_to_num(gap, nan=knots[len(knots) // 2])
    terms = np.maximum(gap - knots[:, None], 0).astype(np.float32)
    carried = [terms * np.nan_to_num(past.lag(values)).astype(np.float32) for values in states]
    return [
        Summary("spacing", None, terms, gap),
        *(Summary("spacing", j, each, None) for j, each in enumerate(carried)),
    ]


def _own_drivers(past: _Past, values: np.ndarray) -> list[np.ndarray]:
    """Centre the last value on the cohort's mean and on the patient's own, as either may be right."""
    level, previous = past.mean(values, WEIGHTS[0]), past.lag(values)
    return [previous, previous - level, past.lag(values, 2) - level]


def _slope(effect: np.ndarray, driver: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The cohort's slope, and each row's part in its numerator and its denominator."""
    both = ~np.isnan(effect + driver)
    products, squares = (np.where(both, each * driver, 0.0) for each in (effect, driver))
    return products.sum() / max(squares.sum(), 1e-12), products, squares
