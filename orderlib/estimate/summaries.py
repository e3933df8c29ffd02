"""What an answer can be given: terms for each cause of memory, from a series' own past or from its clock.

Every term of row t uses the rows before t alone, beside a few constants of the whole cohort. So a policy
can compute it too.
"""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.settings import CAUSES, Cause
from orderlib.panel.build import Panel

#: A patient's running estimate is shrunk with the weight of this many steps. The regression mixes the
#: two, and so suits patients who differ much and patients who differ little.
WEIGHTS = (2, 12)
#: A trend is a broken line in the steps since the start, with about as many rows in each piece.
TREND_PIECES = 8


@dataclass(frozen=True, eq=False)
class Summary:
    """The terms that one cause has for one variable, or for all."""

    cause: Cause
    variable: int | None  #: the column of X that they describe
    terms: np.ndarray  #: (·, n) which enter every regression
    lead: np.ndarray  #: (n,) the one whose curves and products are on offer too
    constants: tuple[float, ...] = ()  #: what the terms take from the whole cohort


def possible_causes(panel: Panel) -> tuple[Cause, ...]:
    """The causes that the data have: hour and weekday need a clock on which they vary."""
    ticking = [
        name for name, values in zip(("hour", "weekday"), panel.clock.T, strict=False) if np.ptp(values)
    ]
    return tuple(name for name in CAUSES if name in ticking or name not in ("hour", "weekday"))


def summarise(panel: Panel, x: np.ndarray, cause: Cause) -> list[Summary]:
    """`x` is X as (p + d, n), with NaN in the holes."""
    return _summaries(panel, x, cause, panel.clock, ahead=False)


def summarise_ahead(panel: Panel, x: np.ndarray, cause: Cause, next_clock: np.ndarray) -> list[Summary]:
    """In row t, the terms of step t + 1 as far as they are known before A_t is chosen.

    So an action's level stops at A_{t−1}, and a slope on an action is not yet multiplied by it.
    """
    return _summaries(panel, x, cause, next_clock, ahead=True)


def _summaries(panel: Panel, x: np.ndarray, cause: Cause, clock: np.ndarray, ahead: bool) -> list[Summary]:
    past, seen = _Past(panel), _Past(panel, ahead)
    if cause == "level":
        return [_level(past, seen if j < panel.p else past, values, j) for j, values in enumerate(x)]
    if cause == "dynamics":
        return [_dynamics(past, seen, values, x[panel.p :], j) for j, values in enumerate(x[: panel.p])]
    if cause == "trend":
        knots = np.quantile(panel.elapsed.astype(float), np.arange(TREND_PIECES) / TREND_PIECES)
        steps = panel.elapsed + float(ahead)
        terms = np.vstack([np.maximum(steps - knots[:, None], 0), np.log1p(steps)])
        return [Summary(cause, None, terms, steps, tuple(knots))]
    hand = ("hour", "weekday").index(cause)
    values, marks = clock[:, hand], np.unique(np.floor(panel.clock[:, hand]))[1:]
    return [Summary(cause, None, (np.floor(values) == marks[:, None]).astype(float), values, tuple(marks))]


def running_means(panel: Panel, table: np.ndarray) -> np.ndarray:
    past = _Past(panel)
    return np.array([past.mean(values, weight) for values in table for weight in WEIGHTS])


class _Past:
    """What lies before each row; or, if `ahead`, before the step that would follow it."""

    def __init__(self, panel: Panel, ahead: bool = False) -> None:
        self.start, self.ahead = np.searchsorted(panel.series, panel.series), ahead
        self._depth = panel.depth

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
        return np.where(self._depth >= steps, np.roll(values, steps), np.nan)


def _level(past: _Past, seen: _Past, values: np.ndarray, variable: int) -> Summary:
    """The running mean. The first and the latest values count for less in it than the others, or more."""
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
    news = values - level - _slope(values - level, drivers[1])[0] * drivers[1]
    effects = [values, values - level] + [news] * (1 + len(actions))
    terms, constants = [], []
    for effect, driver, factor in zip(effects, drivers, factors, strict=True):
        pooled, products, squares = _slope(effect, driver)
        # The factor times the excess of the running slope over the cohort's.
        surplus, mass = seen.total(products - pooled * squares), seen.total(squares)
        terms += [surplus / (mass + weight) * np.nan_to_num(factor) for weight in WEIGHTS]
        constants.append(pooled)
    size = np.abs(news)
    usual = np.nansum(size) / max(np.sum(~np.isnan(size)), 1)
    spread = [seen.mean(size - usual, weight) for weight in WEIGHTS]
    table = np.array(terms + spread, dtype=np.float32)
    return Summary("dynamics", variable, table, spread[0], (*constants, usual))


def _own_drivers(past: _Past, values: np.ndarray) -> list[np.ndarray]:
    """The last value is taken about the cohort's mean and about the patient's own, as either may be right."""
    level, previous = past.mean(values, WEIGHTS[0]), past.lag(values)
    return [previous, previous - level, past.lag(values, 2) - level]


def _slope(effect: np.ndarray, driver: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The cohort's slope, and each row's part in its numerator and its denominator."""
    both = ~np.isnan(effect + driver)
    products, squares = (np.where(both, each * driver, 0.0) for each in (effect, driver))
    return products.sum() / max(squares.sum(), 1e-12), products, squares
