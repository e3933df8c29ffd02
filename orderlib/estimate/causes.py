"""Which causes are worth a try: those that predict a state beyond a long stretch of its own history."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.ends import phases
from orderlib.estimate.links import FALSE_MEMORY
from orderlib.estimate.regressors.future import LEAST_ROWS, predict_future
from orderlib.estimate.regressors.least_squares import squares
from orderlib.estimate.regressors.regress import Regressor
from orderlib.estimate.regressors.window import Steps, Window
from orderlib.estimate.settings import Cause
from orderlib.estimate.summaries import possible_causes
from orderlib.panel.roles import carried

#: A cause that explains less of a squared error than this leaves no memory that could be seen.
LEAST_SHARE = 0.003


@dataclass(frozen=True, eq=False)
class _Moments:
    """One feature of one next state against that state's older values and the terms of every cause."""

    owners: np.ndarray  #: each term's cause, or "" for an older value
    gram: np.ndarray
    weighted: np.ndarray  #: the Gram matrix with the feature's squares as weights
    sums: np.ndarray  #: the terms' products with the feature, whose sum of squares is 1
    free: float

    def score(self, cause: Cause, beyond: Sequence[Cause]) -> tuple[float, int, float]:
        """χ², its degrees of freedom, and the rows. It is the lesser of the plain and the robust χ²."""
        new, old = self.owners == cause, np.isin(self.owners, ["", *beyond])
        mix = np.eye(len(new))[new]
        known = self.gram[np.ix_(old, old)] + 1e-6 * np.eye(old.sum())
        mix[:, old] = -np.linalg.solve(known, self.gram[np.ix_(old, new)]).T
        values, vectors = np.linalg.eigh(mix @ self.gram @ mix.T)
        mix = (vectors[:, values > 1e-5] / np.sqrt(values[values > 1e-5])).T @ mix
        sums = mix @ self.sums
        robust = sums @ np.linalg.solve(mix @ self.weighted @ mix.T + 1e-12 * np.eye(len(sums)), sums)
        return min(robust, sums @ sums * self.free), len(sums), self.free


def screen_causes(steps: Steps, horizon: int) -> dict[Cause, float]:
    """The causes that pass, each beyond the stronger ones, with the largest share of an error it explains."""
    causes = possible_causes(steps.panel)
    moments = list(_moments(steps, causes, horizon))
    found: dict[Cause, float] = {}
    while moments and len(found) < len(causes):
        shares = {
            cause: _passing(np.array([each.score(cause, list(found)) for each in moments]))
            for cause in causes
            if cause not in found
        }
        best = max(shares, key=lambda cause: shares[cause].sum())
        if not shares[best].any():
            break
        found[best] = float(shares[best].max())
    return found


def _moments(steps: Steps, causes: Sequence[Cause], horizon: int) -> Iterator[_Moments]:
    """For each state its level, then its spread. The history is as long as half of the rows have it."""
    k = 2 if 2 * np.sum(steps.depth >= 3) >= np.sum(steps.depth >= 1) else 1
    window = Window(steps, k, (), horizon)
    if window.count(k + 1) <= LEAST_ROWS:
        return
    lags = [lag for lag in range(k + 1, horizon + 1) if 2 * window.count(lag) >= len(window.rows)] or [k + 1]
    rows, start = window.count(lags[-1]), np.searchsorted(steps.panel.series, steps.panel.series)
    regressor = Regressor(window)
    future = predict_future(regressor)
    features = np.stack(phases(future.left, future.known), axis=1)[:, :, :rows]
    for j in np.flatnonzero(~future.determined):
        # Holes are filled for this screen only, where a poor stand-in for history just costs a wasted try.
        filled = np.nan_to_num(carried(np.where(steps.known[j], steps.x[j], np.nan), start)[0])
        older = np.vstack([filled, steps.news[j].curves[:1]], dtype=np.float32)
        parts = [("", window.at(older, lag)) for lag in lags]
        for cause in causes:
            own = (each for each in steps.summaries(cause) if each.variable in (None, j))
            parts += [(cause, window.at(each.terms, 0)) for each in own]
        terms = np.vstack([table[:, :rows] for _, table in parts], dtype=np.float32)
        owners = np.repeat([owner for owner, _ in parts], [len(table) for _, table in parts])
        table = np.vstack([features[j], terms / np.sqrt(squares(terms) + 1e-30)[:, None]])
        table, free = regressor.span.residuals(table, future.known[[j], :rows])
        if free[0] < 2 * LEAST_ROWS + len(terms):
            continue
        terms = table[2:]
        gram = np.dot(exact := terms.astype(float), exact.T)
        for feature in table[:2]:
            products = terms * (feature / np.sqrt(np.dot(feature, feature) + 1e-30))
            weighted = np.dot(exact := products.astype(float), exact.T)
            yield _Moments(owners, gram, weighted, exact.sum(axis=1), free[0])


def _passing(scores: np.ndarray) -> np.ndarray:
    """The shares that are large enough and stand above noise, alone or summed over the states."""
    statistic, terms, rows = scores.reshape(-1, 2, 3).transpose(2, 0, 1)
    share = (statistic - terms) / rows
    alone = statistic > chdtri(np.maximum(terms, 1), FALSE_MEMORY / statistic.size)
    together = statistic.sum(axis=0) > chdtri(np.maximum(terms.sum(axis=0), 1), FALSE_MEMORY / 2)
    return np.where((alone | together) & (share > LEAST_SHARE), share, 0.0)
