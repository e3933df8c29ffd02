"""Γ exactly as published: the held-out mean of |ĝ₁ − ĝ₂ĝ₃|²."""

from collections.abc import Callable
from typing import Any

import numpy as np

from orderlib.estimate.regressors.trees import Trees
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel

FOREST = {
    "n_estimators": 50,
    "max_depth": 6,
    "min_samples_leaf": 20,
    "max_features": 1 / 3,
    "max_samples": 0.5,
}
#: Fits complex targets (n, B) on features, and predicts them at new features.
Regress = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def plugin_gamma(
    panel: Panel,
    half: np.ndarray,
    mu: np.ndarray,
    nu: np.ndarray,
    settings: EstimatorSettings,
    regress: Regress | None = None,
) -> np.ndarray:
    """Γ as an array (K, Q + 1, B), fitted on half 0 and averaged over half 1.

    g₁ and g₃ depend on (k, q) only through m = k + q, and g₂ only on k, so each is fitted once.
    """
    regress = regress or (forest if settings.learner == "forest" else boosted)
    orders = range(1, settings.max_order + 1)
    future = np.exp(1j * panel.x[:, : panel.p] @ mu)
    past = np.exp(1j * panel.x @ nu)

    def predict(targets: np.ndarray, m: int, fit: np.ndarray, held: np.ndarray) -> np.ndarray:
        return regress(lagged(panel, fit, m), targets, lagged(panel, held, m))

    g2 = {}
    for k in orders:
        fit, held = _halves(panel.targets(k - 1, half), half)
        g2[k] = np.zeros_like(future)
        g2[k][held] = predict(future[fit], k, fit, held)

    gamma = np.empty((settings.max_order, settings.reach + 1, mu.shape[1]))
    for m in range(1, settings.max_order + settings.reach + 1):
        fit, held = _halves(panel.targets(m, half), half)
        g1 = predict(future[fit] * past[fit - m - 1], m, fit, held)
        g3 = predict(past[fit - m - 1], m, fit, held)
        for k in orders:
            if 0 <= m - k <= settings.reach:
                gamma[k - 1, m - k] = np.mean(np.abs(g1 - g2[k][held] * g3) ** 2, axis=0)
    return gamma


def lagged(panel: Panel, ends: np.ndarray, m: int, skip: int = 1) -> np.ndarray:
    """The m steps that end `skip` rows before each of `ends`, latest first, and the context around them."""
    steps = [panel.x[ends - lag] for lag in range(skip, m + skip)]
    return np.hstack([*steps, *(panel.context[ends - lag] for lag in range(m + 1))])


def _halves(ends: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ends[half[ends] == 0], ends[half[ends] == 1]


def boosted(features: np.ndarray, targets: np.ndarray, new: np.ndarray, **options: Any) -> np.ndarray:
    trees = Trees(features, **options)
    return np.column_stack(
        [trees.fit_predict(y.real, new) + 1j * trees.fit_predict(y.imag, new) for y in targets.T]
    )


def forest(features: np.ndarray, targets: np.ndarray, new: np.ndarray, **options: Any) -> np.ndarray:
    """One multi-output forest for the cosines and sines of all directions."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(**FOREST | options, random_state=0)
    real, imaginary = np.hsplit(model.fit(features, np.hstack([targets.real, targets.imag])).predict(new), 2)
    return real + 1j * imaginary
