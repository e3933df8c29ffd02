"""Which causes are worth a try: those that predict the next state beyond a long stretch of its history."""

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.ends import phases
from orderlib.estimate.inputs.roles import carried
from orderlib.estimate.links import FALSE_MEMORY, MISFIT
from orderlib.estimate.regressors.future import LEAST_ROWS, predict_future
from orderlib.estimate.regressors.least_squares import Span, same_rows, squares
from orderlib.estimate.regressors.regress import ROWS_PER_TERM, Regressor
from orderlib.estimate.regressors.window import Steps, Window
from orderlib.estimate.settings import Cause
from orderlib.estimate.summaries import possible_causes

#: A cause that explains less of a squared error than this leaves no memory that could be seen.
LEAST_SHARE = 0.003


def screen_causes(steps: Steps, horizon: int) -> dict[Cause, float]:
    """The causes that pass, each beyond the stronger ones, with the largest share of an error it explains."""
    k = 2 if 2 * np.sum(steps.depth >= 3) >= np.sum(steps.depth >= 1) else 1
    window = Window(steps, k, (), horizon)
    if window.count(k + 1) <= LEAST_ROWS:
        return {}
    regressor = Regressor(window)
    future = predict_future(regressor)
    span, rows = _with_history(regressor, horizon)
    targets = np.stack(phases(future.left, future.known), axis=1)[:, :, :rows]
    known = future.known[:, :rows] & ~future.determined[:, None]
    least = LEAST_SHARE + MISFIT**2 * future.bent
    found: dict[Cause, float] = {}
    while untried := [cause for cause in possible_causes(steps.panel) if cause not in found]:
        scores = _scores(window, span, untried, targets, known)
        passed = {cause: shares for cause, each in scores.items() if (shares := _passing(each, least)).any()}
        if not passed:
            break
        best = max(passed, key=lambda cause: passed[cause].sum())
        found[best] = float(passed[best].max())
        span.add(np.vstack([window.at(each.terms, 0) for each in steps.summaries(best)])[:, :rows])
    return found


def _with_history(regressor: Regressor, horizon: int) -> tuple[Span, int]:
    """The window's terms and as many older steps as half of its rows have, over those rows."""
    window, steps = regressor.window, regressor.window.steps
    start = np.searchsorted(steps.panel.series, steps.panel.series)
    filled = np.nan_to_num([carried(values, start)[0] for values in np.where(steps.known, steps.x, np.nan)])
    older = np.vstack([filled, *(column.curves[:1] for column in steps.news)])
    lags = [window.k + 1]
    while lags[-1] < horizon and window.count(lags[-1] + 1) >= max(
        len(window.rows) / 2, ROWS_PER_TERM * len(older) * (lags[-1] + 1)
    ):
        lags.append(lags[-1] + 1)
    rows = window.count(lags[-1])
    span = Span(rows)
    span.add(np.vstack([regressor.span.basis[:, :rows], *(window.at(older, lag)[:, :rows] for lag in lags)]))
    return span, rows


def _scores(
    window: Window, span: Span, causes: list[Cause], targets: np.ndarray, known: np.ndarray
) -> dict[Cause, np.ndarray]:
    """(3, p, 2): χ², its degrees of freedom, and the rows, for each variable's level and spread."""
    rows, p = known.shape[1], len(known)
    scores = {cause: np.zeros((3, p, 2)) for cause in causes}
    for members in same_rows(known):
        fit = span.on(known[members[0]])
        if fit.free < 2 * LEAST_ROWS:
            continue
        left = fit.residuals(targets[members].reshape(-1, rows)).reshape(-1, 2, rows)
        for cause in causes:
            for summary in window.steps.summaries(cause):
                if summary.variable is not None and summary.variable not in members:
                    continue
                raw = window.at(summary.terms, 0)[:, :rows].astype(np.float32)
                terms = fit.residuals(raw / np.sqrt(squares(raw) + 1e-30)[:, None])
                values, vectors = np.linalg.eigh((terms @ terms.T).astype(float))
                terms = (vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])).T.astype(
                    np.float32
                ) @ terms
                for j, both in zip(members, left, strict=True):
                    if summary.variable in (None, j) and len(terms):
                        for part, target in enumerate(both):
                            scores[cause][:, j, part] = _wald(terms, target, fit.free), len(terms), fit.free
    return scores


def _wald(terms: np.ndarray, target: np.ndarray, free: float) -> float:
    """For orthonormal terms: the lesser of the plain χ² and the one that allows for unequal variances."""
    weighted = terms * target
    sums = weighted.sum(axis=1, dtype=float)
    robust = sums @ np.linalg.solve(weighted @ weighted.T + 1e-12 * np.eye(len(sums)), sums)
    return float(min(robust, sums @ sums * free / (np.dot(target, target) + 1e-30)))


def _passing(scores: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The shares that stand above noise, alone or summed over the variables, and are large enough."""
    statistic, terms, rows = scores
    share = (statistic - terms) / np.maximum(rows, 1)
    alone = statistic > chdtri(np.maximum(terms, 1), FALSE_MEMORY / statistic.size)
    together = statistic.sum(axis=0) > chdtri(np.maximum(terms.sum(axis=0), 1), FALSE_MEMORY / 2)
    return np.where((alone | together) & (share > least[:, None]), share, 0.0)
