"""What an answer can be given: terms for each cause of memory, from a series' own past or from its clock.

Every term of row t uses the rows before t alone, beside a few constants of the whole cohort. So a policy
can compute it too.
"""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.panel import Panel
from orderlib.estimate.settings import CAUSES, Cause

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


def possible_causes(panel: Panel) -> tuple[Cause, ...]:
    """The causes that the data have: hour and weekday need a clock on which they vary."""
    ticking = [
        name for name, values in zip(("hour", "weekday"), panel.clock.T, strict=False) if np.ptp(values)
    ]
    return tuple(name for name in CAUSES if name in ticking or name not in ("hour", "weekday"))


def summarise(panel: Panel, x: np.ndarray, cause: Cause) -> list[Summary]:
    """`x` is X as (p + d, n), with NaN in the holes."""
    past = _Past(panel)
    if cause == "level":
        return [_level(past, values, j) for j, values in enumerate(x)]
    if cause == "dynamics":
        return [_dynamics(past, values, x[panel.p :], j) for j, values in enumerate(x[: panel.p])]
    if cause == "trend":
        steps = panel.elapsed.astype(float)
        knots = np.quantile(steps, np.arange(TREND_PIECES) / TREND_PIECES)[:, None]
        return [Summary(cause, None, np.vstack([np.maximum(steps - knots, 0), np.log1p(steps)]), steps)]
    values = panel.clock[:, ("hour", "weekday").index(cause)]
    whole = np.floor(values)
    return [Summary(cause, None, (whole == np.unique(whole)[1:, None]).astype(float), values)]


def running_means(panel: Panel, table: np.ndarray) -> np.ndarray:
    past = _Past(panel)
    return np.array([past.mean(values, weight) for values in table for weight in WEIGHTS])


class _Past:
    def __init__(self, panel: Panel) -> None:
        self.start = np.searchsorted(panel.series, panel.series)
        self._depth = panel.depth

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of the known values before each row, within its series."""
        known = np.where(np.isnan(values), 0.0, values)
        before = np.cumsum(known) - known
        return before - before[self.start]

    def count(self, values: np.ndarray) -> np.ndarray:
        return self.total(1.0 - np.isnan(values))

    def mean(self, values: np.ndarray, weight: float) -> np.ndarray:
        return self.total(values) / (self.count(values) + weight)

    def lag(self, values: np.ndarray, steps: int = 1) -> np.ndarray:
        return np.where(self._depth >= steps, np.roll(values, steps), np.nan)


def _level(past: _Past, values: np.ndarray, variable: int) -> Summary:
    """The running mean. The first and the latest values count for less in it than the others, or more."""
    total, count = past.total(values), past.count(values)
    first = past.total(np.where(count == 0, values, 0.0))
    latest = [np.nan_to_num(past.lag(values))]
    terms = [total / (count + weight) for weight in WEIGHTS]
    terms += [each / (count + WEIGHTS[0]) for each in (first, *latest)]
    return Summary("level", variable, np.array(terms, dtype=np.float32), terms[0])


def _dynamics(past: _Past, values: np.ndarray, actions: np.ndarray, variable: int) -> Summary:
    """Running slopes on the variable's last two values and on each action, and the size of its changes."""
    level, previous = past.mean(values, WEIGHTS[0]), past.lag(values)
    # The first slope is taken about the cohort's mean and about the patient's own, as either may be right.
    terms, _ = _own_effect(past, values, previous)
    about_level, news = _own_effect(past, values - level, previous - level)
    terms += about_level + _own_effect(past, news, past.lag(values, 2) - level)[0]
    for action in actions:
        terms += _own_effect(past, news, past.lag(action) - past.mean(action, WEIGHTS[0]))[0]
    size = np.abs(news)
    size -= np.nansum(size) / max(np.sum(~np.isnan(size)), 1)
    spread = [past.mean(size, weight) for weight in WEIGHTS]
    return Summary("dynamics", variable, np.array(terms + spread, dtype=np.float32), spread[0])


def _own_effect(past: _Past, effect: np.ndarray, driver: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The driver times the excess of the running slope over the cohort's; and what the cohort's leaves."""
    both = ~np.isnan(effect + driver)
    products, squares = (np.where(both, each * driver, 0.0) for each in (effect, driver))
    pooled = products.sum() / max(squares.sum(), 1e-12)
    surplus, mass = past.total(products - pooled * squares), past.total(squares)
    return [surplus / (mass + weight) * np.nan_to_num(driver) for weight in WEIGHTS], effect - pooled * driver
