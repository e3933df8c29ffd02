"""The forward-backward test of Shi, Wan, Song, Lu and Leng (arXiv 2002.01751), applied to k = 1, 2, ..."""

from collections.abc import Sequence

import numpy as np

from orderlib.estimate.plugin import lagged
from orderlib.panel.build import Panel
from orderlib.regression.folds import deal
from orderlib.rivals.forest import forest_means, grow, tune

LEVELS = (0.01, 0.05, 0.1)
FREQUENCIES = 100  # B
LAGS = range(2, 11)  # q
FOLDS = 3  # L
BOOTSTRAPS = 1000  # M
TREES = 100  # J


def p_values(panel: Panel, max_order: int, seed: int) -> list[float]:
    """The p-values of H0(1), H0(2), ..., until one is accepted at every level or `max_order` is tested."""
    rng = np.random.default_rng([seed, 0, 2])
    fold = deal(panel, FOLDS, rng)
    x = _as_published(panel)
    forward = _waves(x[:, : panel.p] @ rng.standard_normal((panel.p, FREQUENCIES)))
    backward = _waves(x @ rng.standard_normal((x.shape[1], FREQUENCIES)))
    found: list[float] = []
    while len(found) < max_order and max(found, default=0.0) <= max(LEVELS):
        k = len(found) + 1
        residuals = _residuals(panel, x, k, fold, (forward, backward), rng)
        found.append(p_value(products(panel, k, *residuals), rng))
    return found


def first_accepted(found: Sequence[float], level: float) -> int | None:
    return next((k for k, p in enumerate(found, start=1) if p > level), None)


def _as_published(panel: Panel) -> np.ndarray:
    """States divided by their standard deviation but not centred; actions in their raw codes."""
    x = panel.x + panel.centre / panel.scale
    x[:, panel.p :] *= panel.scale[panel.p :]
    return x


def _waves(phase: np.ndarray) -> np.ndarray:
    return np.exp(1j * phase).astype(np.complex64)


def _residuals(
    panel: Panel,
    x: np.ndarray,
    k: int,
    fold: np.ndarray,
    waves: tuple[np.ndarray, ...],
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """F and G, cross-fitted, each in the row of the step that it describes."""
    ends = panel.targets(k - 1, np.zeros(panel.steps))
    after = lagged(panel, ends, k).astype(np.float32)
    # Read backwards, the same k + 1 rows are a step and the window that follows it.
    before = lagged(panel, ends, k, skip=0).astype(np.float32)
    shape = tune(after, x[ends, : panel.p], rng)
    residuals = []
    for rows, features, columns, wave in [
        (ends, after, panel.p, waves[0]),
        (ends - k, before, None, waves[1]),
    ]:
        residual = np.zeros_like(wave)
        for held in (fold[rows] == each for each in np.unique(fold[rows])):
            known = rows[~held]
            forest = grow(features[~held], x[known, :columns], shape, TREES, rng)
            means = forest_means(forest, features[~held], wave[known].view(np.float32), features[held])
            residual[rows[held]] = wave[rows[held]] - means.view(np.complex64)
        residuals.append(residual)
    return residuals


def products(
    panel: Panel, k: int, forward: np.ndarray, backward: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each lag q that has any rows: √n_q · Γ_q and Σ_q, over the real and imaginary parts of F·G."""
    moments = []
    for q in LAGS:
        ends = panel.targets(k + q - 2, np.zeros(panel.steps))
        if len(ends):
            product = forward[ends] * backward[ends - (k + q - 1)]
            v = np.hstack([product.real, product.imag])
            moments.append((v.sum(axis=0, dtype=float) / np.sqrt(len(v)), (v.T @ v).astype(float) / len(v)))
    return moments


def p_value(moments: list[tuple[np.ndarray, np.ndarray]], rng: np.random.Generator) -> float:
    """The share of multiplier-bootstrap maxima that reach the observed maximum."""
    statistic = max(np.abs(scaled_mean).max() for scaled_mean, _ in moments)
    maxima = np.zeros(BOOTSTRAPS)
    for _, covariance in moments:
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        maxima = np.maximum(maxima, np.abs(rng.standard_normal((BOOTSTRAPS, len(root))) @ root).max(axis=1))
    return float(np.mean(maxima >= statistic))
