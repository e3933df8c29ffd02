"""Computes Γ exactly as published: the held-out mean of |ĝ₁ − ĝ₂ĝ₃|²."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightgbm as lgb
import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel
from orderlib.regression.folds import split_patients
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import PLAIN_PARAMETERS

#: Each half needs this many of the longest windows.
LEAST_WINDOWS = 50
#: Of a target with variance 1, a split must gain more than a few hundred candidates would from noise.
BOOSTING = {
    "learning_rate": 0.4,
    "num_leaves": 6,
    "min_gain_to_split": 14.0,
    "min_data_in_leaf": 30,
    "metric": "none",
}
FOREST = {
    "n_estimators": 50,
    "max_depth": 6,
    "min_samples_leaf": 20,
    "max_features": 1 / 3,
    "max_samples": 0.5,
}
#: Fits complex targets (n, B) on features, and predicts them at new features.
Regress = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class PluginJob:
    """Computes the published Γ for all orders on one split."""

    split: int
    settings: EstimatorSettings

    @property
    def label(self) -> str:
        return f"plugin, split {self.split + 1}"

    def run(self, panel: Panel) -> tuple[np.ndarray, int]:
        """Γ (K, Q + 1, B), and the number of held-out steps."""
        half = split_patients(panel, self.settings.seed, self.split)
        with one_thread():
            return plugin_gamma(
                panel, half, *draw_directions(panel, self.settings, self.split), self.settings
            ), int(half.sum())


def draw_directions(panel: Panel, settings: EstimatorSettings, split: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal μ (p, B) and ν (p + d, B). Unless the settings give B, it is ⌊n^¼⌋."""
    count = settings.directions or int(panel.steps**0.25 + 1e-9)
    draws = (
        np.random.default_rng([settings.seed, split, 1])
        .standard_normal((count, panel.p + panel.x.shape[1]))
        .T
    )
    return draws[: panel.p], draws[panel.p :]


def check_enough(panel: Panel, settings: EstimatorSettings) -> None:
    """Refuse data in which either half has too few complete windows of the longest length."""
    longest = settings.max_order + settings.reach
    for split in range(settings.splits):
        labels = split_patients(panel, settings.seed, split)
        found = np.bincount(labels[panel.targets(longest, labels)], minlength=2).min()
        if found < LEAST_WINDOWS:
            raise InputError(
                f"Too few steps for max_order K = {settings.max_order} and reach Q = {settings.reach}: "
                f"each half of the data needs {LEAST_WINDOWS} runs of {longest + 2} complete steps, and "
                f"one half has {found}. There are {panel.steps} complete steps, and the longest stretch has "
                f"{np.bincount(panel.segment).max()}. Add data, lower max_order or reach, or use the default "
                "method alone, which searches as far as the data allow."
            )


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


def boosted(
    features: np.ndarray, targets: np.ndarray, new: np.ndarray, rounds: int = 20, **options: Any
) -> np.ndarray:
    """Fit LightGBM to each cosine and each sine, on one shared binned table."""
    parameters = PLAIN_PARAMETERS | BOOSTING | options
    table = lgb.Dataset(features, np.zeros(len(features), "f"), params=parameters).construct()

    def predict(target: np.ndarray) -> np.ndarray:
        mean, deviation = target.mean(), target.std()
        if deviation < 1e-12:
            return np.full(len(new), mean)
        booster = lgb.Booster(parameters, table.set_label((target - mean) / deviation))
        for _ in range(rounds):
            if booster.update():
                break
        return mean + deviation * np.asarray(booster.predict(new, num_threads=1))

    return np.column_stack([predict(y.real) + 1j * predict(y.imag) for y in targets.T])


def forest(features: np.ndarray, targets: np.ndarray, new: np.ndarray, **options: Any) -> np.ndarray:
    """One multi-output forest for the cosines and sines of all directions."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(**FOREST | options, random_state=0)
    real, imaginary = np.hsplit(model.fit(features, np.hstack([targets.real, targets.imag])).predict(new), 2)
    return real + 1j * imaginary
