"""A pooled linear autoregression whose order is chosen by BIC."""

import numpy as np

from orderlib.estimate.panel import Panel
from orderlib.estimate.regressors.basis import context_terms, has_own_baselines
from orderlib.estimate.regressors.least_squares import centre_groups


def bic_curve(panel: Panel, orders: int) -> np.ndarray:
    """BIC(k) = ln det Σ̂_k + ln n · coefficients / n for k = 1..orders, all on the same rows.

    The next state is regressed on k steps of states and actions, and on the context. As in the default
    method, each long series has its own intercept, and each hour of the day its own level.
    """
    ends = panel.targets(orders - 1, np.zeros(panel.steps))
    rows, p, width = len(ends), panel.p, panel.x.shape[1]
    lags = [panel.x[ends - lag] for lag in range(1, orders + 1)]
    context = context_terms(panel.context)[ends]
    table = np.hstack([panel.x[ends, :p], context, *lags])
    group = panel.patient[ends] * has_own_baselines(panel)
    centre_groups(table, np.r_[0, np.flatnonzero(np.diff(group)) + 1])
    gram = table.T @ table / rows

    curve = np.empty(orders)
    for k in range(1, orders + 1):
        used = slice(p, p + context.shape[1] + k * width)
        coefficients = np.linalg.lstsq(gram[used, used], gram[used, :p], rcond=1e-12)[0]
        # The floor keeps a state that the past determines exactly from sending the logarithm to −∞.
        variances = np.maximum(np.linalg.eigvalsh(gram[:p, :p] - gram[:p, used] @ coefficients), 1e-10)
        curve[k - 1] = np.log(variances).sum() + np.log(rows) * k * width * p / rows
    return curve
