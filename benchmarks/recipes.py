"""The plain ways to compute Γ that benchmarks/speed.py measures the default method against."""

from collections.abc import Callable
from typing import Any

import lightgbm as lgb
import numpy as np
from sklearn.ensemble import RandomForestRegressor

from orderlib.estimate.panel import Panel
from orderlib.estimate.plugin import lagged

LEARNERS: dict[str, Callable[[], Any]] = {
    "lightgbm": lambda: lgb.LGBMRegressor(n_jobs=1, verbosity=-1),
    "forest": RandomForestRegressor,
}
_SMALL_TREES = {
    "objective": "l2",
    "num_leaves": 6,
    "learning_rate": 0.25,
    "min_data_in_leaf": 30,
    "max_bin": 31,
    "num_threads": 1,
    "verbosity": -1,
}


def literal_cell(
    panel: Panel, half: np.ndarray, k: int, q: int, learner: str, rng: np.random.Generator
) -> float:
    """One Γ(k, q, b) as the paper writes it: six regressors at their library's defaults, nothing shared."""
    m = k + q
    ends = panel.targets(m, half)
    fit = half[ends] == 0
    future = panel.x[ends, : panel.p] @ rng.standard_normal(panel.p)
    past = panel.x[ends - m - 1] @ rng.standard_normal(panel.x.shape[1])

    def g(phase: np.ndarray, steps: int) -> np.ndarray:
        window = lagged(panel, ends, steps)
        cosine, sine = (
            LEARNERS[learner]().fit(window[fit], wave(phase[fit])).predict(window[~fit])
            for wave in (np.cos, np.sin)
        )
        return cosine + 1j * sine

    return float(np.mean(np.abs(g(future + past, m) - g(future, k) * g(past, m)) ** 2))


class PlainWindow:
    """The debiased recipe without any screen: a booster for every target, direction and half.

    Location by ridge and LightGBM; B random and two aimed directions; four conditional-CF regressors and two
    for ĥ each. One binned table per half serves all targets. Every fourth block of rows stops the boosting.
    """

    def __init__(self, panel: Panel, half: np.ndarray, m: int) -> None:
        ends = panel.targets(m, half)
        self.patient, self.p = panel.patient[ends], panel.p
        self.window = lagged(panel, ends, m)
        self.ends = np.hstack([panel.x[ends, : panel.p], panel.x[ends - m - 1]])
        self.sides = [half[ends] == side for side in (0, 1)]
        self.tables = []
        for side in self.sides:
            rows = np.flatnonzero(side)
            stop = np.arange(len(rows)) // 25 % 4 == 3
            train = lgb.Dataset(self.window[rows[~stop]], np.zeros((~stop).sum()), params=_SMALL_TREES)
            valid = train.create_valid(self.window[rows[stop]], np.zeros(stop.sum()), params=_SMALL_TREES)
            self.tables.append((train.construct(), valid.construct(), rows[~stop], rows[stop]))

    def gamma(self, directions: int, rng: np.random.Generator) -> list[float]:
        e = self._location_residuals()
        future, past = e[:, : self.p], e[:, self.p :]
        pairs = [
            (rng.normal(0, self.p**-0.5, self.p), rng.normal(0, past.shape[1] ** -0.5, past.shape[1]))
            for _ in range(directions)
        ]
        found = [self._covariance(future @ mu, past @ nu, (0, 1)) for mu, nu in pairs]
        for side, rows in enumerate(self.sides):
            for shape in (np.positive, np.abs):
                left, right = (self._centre(shape(np.tanh(end / 2)))[rows] for end in (future, past))
                u, _, vt = np.linalg.svd(left.T @ right)
                found.append(self._covariance(future @ u[:, 0], -past @ vt[0], (side,)))
        return found

    def _centre(self, values: np.ndarray) -> np.ndarray:
        centred = values.copy()
        for own in np.split(centred, np.flatnonzero(np.diff(self.patient)) + 1):
            own -= own.mean(axis=0)
        return centred

    def _boost(self, target: np.ndarray, side: int, rows: np.ndarray | slice) -> np.ndarray:
        train, valid, train_rows, valid_rows = self.tables[side]
        train.set_label(target[train_rows])
        valid.set_label(target[valid_rows])
        booster = lgb.Booster(_SMALL_TREES, train).add_valid(valid, "stop")
        best, best_loss = 0, np.mean((target[valid_rows] - target[train_rows].mean()) ** 2)
        for done in range(1, 101):
            booster.update()
            if (loss := booster.eval_valid()[0][2]) < best_loss:
                best, best_loss = done, loss
            if done - best >= 3:
                break
        if not best:
            return np.full(len(self.window[rows]), target[train_rows].mean())
        return np.asarray(booster.predict(self.window[rows], num_iteration=best, num_threads=1))

    def _location_residuals(self) -> np.ndarray:
        last_action = self.window[:, self.p, None]
        design, ends = (
            self._centre(np.hstack([self.window, last_action * self.window])),
            self._centre(self.ends),
        )
        e = np.empty_like(ends)
        for side, fit in enumerate(self.sides):
            gram = design[fit].T @ design[fit] + np.eye(design.shape[1])
            left = ends - design @ np.linalg.solve(gram, design[fit].T @ ends[fit])
            e[~fit] = left[~fit] - np.column_stack([self._boost(column, side, ~fit) for column in left.T])
        e = self._centre(e)
        return e / (1.25 * np.abs(e).mean(axis=0))

    def _covariance(self, future: np.ndarray, past: np.ndarray, sides: tuple[int, ...]) -> float:
        waves = self._centre(np.column_stack([np.cos(future), np.sin(future), np.cos(past), np.sin(past)]))
        scores = []
        for side in sides:
            held = ~self.sides[side]
            left = self._centre(
                waves - np.column_stack([self._boost(wave, side, slice(None)) for wave in waves.T])
            )
            product = (left[:, 0] + 1j * left[:, 1]) * (left[:, 2] + 1j * left[:, 3])
            h = self._boost(product.real, side, held) + 1j * self._boost(product.imag, side, held)
            scores.append(np.mean((h.conj() * product[held]).real))
        return float(np.mean(scores))
