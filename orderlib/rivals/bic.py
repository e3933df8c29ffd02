"""A pooled linear autoregression whose order is chosen by BIC."""

import numpy as np
from scipy.stats import rankdata

from orderlib.panel.build import Panel, standardise

#: Series at least this long get their own intercept; in shorter ones that would add bias.
OWN_BASELINE_STEPS = 100
_KNOTS = np.array([-0.9, -0.65, -0.35, 0.0, 0.35, 0.65, 0.9])  # on the rank scale, −1 to 1
_MOST_CATEGORIES = 100


def bic_curve(panel: Panel, orders: int) -> np.ndarray:
    """BIC(k) = ln det Σ̂_k + ln n · coefficients / n for k = 1..orders, all on the same rows.

    The next state is regressed on k steps of states and actions, and on the context. Each long series
    has its own intercept, and each hour of the day its own level. The panel must have no hole.
    """
    ends = panel.targets(orders - 1, np.zeros(panel.steps))
    rows, p, width = len(ends), panel.p, panel.x.shape[1]
    lags = [panel.x[ends - lag] for lag in range(1, orders + 1)]
    context = _context_terms(panel.context)[ends]
    table = np.hstack([panel.x[ends, :p], context, *lags])
    group = panel.patient[ends] * _has_long_series(panel)
    for own in np.split(table, np.flatnonzero(np.diff(group)) + 1):
        own -= own.mean(axis=0)
    gram = table.T @ table / rows

    curve = np.empty(orders)
    for k in range(1, orders + 1):
        used = slice(p, p + context.shape[1] + k * width)
        coefficients = np.linalg.lstsq(gram[used, used], gram[used, :p], rcond=1e-12)[0]
        # The floor keeps a state that the past determines exactly from sending the logarithm to −∞.
        variances = np.maximum(np.linalg.eigvalsh(gram[:p, :p] - gram[:p, used] @ coefficients), 1e-10)
        curve[k - 1] = np.log(variances).sum() + np.log(rows) * k * width * p / rows
    return curve


def _has_long_series(panel: Panel) -> bool:
    sizes = np.bincount(panel.patient)
    return bool(2 * sizes[sizes >= OWN_BASELINE_STEPS].sum() >= panel.steps)


def _context_terms(context: np.ndarray) -> np.ndarray:
    """Make an indicator for each value of a context such as the hour, and linear splines for others."""
    if not context.shape[1]:
        return context
    values, category = np.unique(context.round(6) + 0.0, axis=0, return_inverse=True)
    if len(values) <= _MOST_CATEGORIES:
        return standardise((category.reshape(-1, 1) == np.arange(1, len(values))).astype(float))
    if context.shape[1] > 1:
        return np.hstack([_context_terms(column[:, None]) for column in context.T])
    return np.hstack([context, _hinges(context[:, 0])])


def _hinges(values: np.ndarray) -> np.ndarray:
    """Make a linear spline basis in the ranks of a column with many values."""
    ranks = (2 * rankdata(values) - 1) / len(values) - 1
    levels = np.unique(ranks)
    knots = np.r_[-1.0, _KNOTS[levels[0] < _KNOTS]]
    if np.sum(ranks == levels[-1]) > 1:
        # A shared maximum is often special: a clock is about to wrap, or a sensor is at its limit.
        knots = np.r_[knots, levels[-2]]
    return standardise(np.maximum(ranks[:, None] - knots, 0.0))
