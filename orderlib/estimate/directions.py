"""The directions (μ, ν) at which the characteristic functions are taken."""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.regressors.regress import Fold

#: The aimed directions follow the B random ones, in this order.
AIMS = ("level", "spread", "mixed", "switch")
#: Standard deviation of an aimed phase. Smaller is closer to a plain covariance.
AIMED_FREQUENCY = 0.8
#: Added to the features' covariance before whitening.
WHITENING_RIDGE = 0.2
#: A direction along which the features vary less than this is not scaled up further.
LEAST_VARIANCE = 0.3
_MOST_DIRECTIONS = 12
_MOST_PRODUCTS = 400


@dataclass(frozen=True, eq=False)
class Ends:
    """Features of the two ends of a window: a column per variable's level, then one per variable's spread.

    The past has two more per variable, which ripple with its level.
    """

    future: np.ndarray  #: (n, 2p)
    past: np.ndarray  #: (n, 4(p + d))


def count_directions(steps: int, wanted: int | None, bounded: bool) -> int:
    """B: the user's, or ⌊n^¼⌋, which `bounded` caps so that the cost stays in proportion to n."""
    paper = int(steps**0.25 + 1e-9)
    return wanted or (min(paper, _MOST_DIRECTIONS) if bounded else paper)


def draw_directions(seed: int, split: int, count: int, p: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal μ (p, B) and ν (p + d, B)."""
    draws = np.random.default_rng([seed, split, 1]).standard_normal((count, p + width)).T
    return draws[:p], draws[p:]


def aim(fold: Fold, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    """For each of AIMS, the pair along which the ends vary together most in the fold's fitting rows."""
    future, past = ends.future[fold.fit], ends.past[fold.fit]
    rows, p, width = len(future), future.shape[1] // 2, past.shape[1] // 4
    both = np.hstack([future, past])
    moments = np.dot(both.T, both) / rows
    own_future, own_past, cross = (
        moments[: 2 * p, : 2 * p],
        moments[2 * p :, 2 * p :],
        moments[: 2 * p, 2 * p :],
    )
    level, spread = (slice(p), slice(width)), (slice(p, None), slice(width, 2 * width))
    searches = [
        (cross, level),
        (cross, spread),
        (cross, (slice(None), slice(None))),
        (_switched_covariance(fold, future, past), level),
    ]
    mu, nu = np.zeros((2 * p, len(AIMS))), np.zeros((4 * width, len(AIMS)))
    for b, (covariance, (a, c)) in enumerate(searches):
        u, v = _canonical_pair(covariance[a, c], own_future[a, a], own_past[c, c])
        mu[a, b], nu[c, b] = u, -v
    return AIMED_FREQUENCY * mu, AIMED_FREQUENCY * nu


def _switched_covariance(fold: Fold, future: np.ndarray, past: np.ndarray) -> np.ndarray:
    """How the covariance of the levels differs across the cut of the window that changes it most.

    This finds memory whose sign or path depends on a later action or state, and which averages to nothing.
    """
    future, past = future[:, : future.shape[1] // 2], past[:, : past.shape[1] // 4]
    batch = max(1, _MOST_PRODUCTS // past.shape[1])
    best_score, best_cut = -1.0, 0
    for start in range(0, future.shape[1], batch):
        products = future[:, start : start + batch, None] * past[:, None, :]
        splits = fold.screen.best(products.reshape(len(future), -1))
        if splits.score.max() > best_score:
            best_score, best_cut = splits.score.max(), splits.cut[splits.score.argmax()]
    side = fold.window.cuts[fold.fit, best_cut].astype(float)
    return (future * (side - side.mean())[:, None]).T @ past / len(future)


def _canonical_pair(cross: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first pair of regularised canonical directions, scaled to give phases of variance 1."""
    whiten = [
        np.linalg.inv(np.linalg.cholesky(own + WHITENING_RIDGE * np.eye(len(own)))) for own in (left, right)
    ]
    u, _, vt = np.linalg.svd(whiten[0] @ cross @ whiten[1].T)
    u, v = whiten[0].T @ u[:, 0], whiten[1].T @ vt[0]
    return u / np.sqrt(max(u @ left @ u, LEAST_VARIANCE)), v / np.sqrt(max(v @ right @ v, LEAST_VARIANCE))
