"""The default estimate of Γ: the squared conditional covariance of a window's two ends, cross-fitted.

The steps and their reasons are in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.basis import Window
from orderlib.estimate.directions import Ends, aim
from orderlib.estimate.regress import Fold, make_folds, out_of_fold

#: Γ below this never counts as memory: that of a partial correlation of about 0.05.
LEAST_GAMMA = 3e-4
#: Residuals smaller than this share of a variable's spread are rounding, not news.
LEAST_RESIDUAL = 1e-3
#: Features that vary less than this are not scaled up to variance 1.
LEAST_SPREAD = 0.15


@dataclass(frozen=True, eq=False)
class WindowGamma:
    """One value per direction: the B random ones, then the aimed ones."""

    gamma: np.ndarray
    se: np.ndarray
    noise: np.ndarray  #: the level that Γ̂ must pass to count
    refined: np.ndarray  #: whether the conditional CFs were regressed, or only centred


def noise_level(se: np.ndarray, steps: int) -> np.ndarray:
    """A multiple of the standard error that grows slowly with the data: 3.4 at 2,700 steps."""
    return np.maximum(max(3.0, np.sqrt(1.5 * np.log(steps))) * se, LEAST_GAMMA)


def window_gamma(window: Window, mu: np.ndarray, nu: np.ndarray, steps: int) -> WindowGamma:
    """Γ̂ for standard normal directions `mu` (p, B) and `nu` (p + d, B), and for the aimed ones."""
    folds = make_folds(window)
    ends = describe_ends(folds)
    p, width = len(mu), len(nu)
    random = _waves(window, ends.future[:, :p] @ mu / np.sqrt(p), ends.past[:, :width] @ nu / np.sqrt(width))
    waves = []
    for fold in folds:
        aimed_mu, aimed_nu = aim(fold, ends)
        waves.append(
            np.concatenate([random, _waves(window, ends.future @ aimed_mu, ends.past @ aimed_nu)], 2)
        )

    gamma, se = np.mean([_first_look(fold, wave) for fold, wave in zip(folds, waves, strict=True)], axis=0)
    refined = np.zeros(len(gamma), dtype=bool)
    # Only the largest excess over noise enters Π, so refine whichever direction leads until the leader holds.
    while True:
        excess = gamma - noise_level(se, steps)
        b = int(excess.argmax())
        if excess[b] <= 0 or refined[b]:
            return WindowGamma(gamma, se, noise_level(se, steps), refined)
        estimates = [_refine(fold, wave[:, :, b]) for fold, wave in zip(folds, waves, strict=True)]
        gamma[b], se[b] = np.mean(estimates, axis=0)[:, 0]
        refined[b] = True


def describe_ends(folds: tuple[Fold, Fold]) -> Ends:
    """Bounded measures of how far each variable of the two ends is from what the window predicts."""
    window = folds[0].window
    p = window.future.shape[1]
    residuals = out_of_fold(folds, np.hstack([window.future, window.past]))
    level = np.tanh(residuals / np.maximum(2.5 * np.abs(residuals).mean(axis=0), LEAST_RESIDUAL))
    spread = out_of_fold(folds, np.abs(level), boost=False)
    level, spread = (
        part / np.maximum(part.std(axis=0), LEAST_SPREAD) for part in (window.centre(level), spread)
    )
    return Ends(np.hstack([level[:, :p], spread[:, :p]]), np.hstack([level[:, p:], spread[:, p:]]))


def _waves(window: Window, future: np.ndarray, past: np.ndarray) -> np.ndarray:
    """(n, 4, directions): the centred cosine and sine of the future's phase, then of the past's."""
    future, past = future.astype(np.float32), past.astype(np.float32)
    waves = np.hstack([np.cos(future), np.sin(future), np.cos(past), np.sin(past)], dtype=float)
    return window.centre(waves).reshape(len(waves), 4, -1)


def _product(waves: np.ndarray) -> np.ndarray:
    """(n, 2 × directions): the real parts of R = U·V, then the imaginary parts."""
    u_real, u_imag, v_real, v_imag = waves.transpose(1, 0, 2)
    return np.hstack([u_real * v_real - u_imag * v_imag, u_real * v_imag + u_imag * v_real])


def _score(h: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The mean of Re(conj(ĥ)·R) and its standard error, per direction."""
    real, imaginary = np.hsplit(h * product, 2)
    terms = real + imaginary
    return np.array([terms.mean(axis=0), terms.std(axis=0) / np.sqrt(len(terms))])


def _first_look(fold: Fold, waves: np.ndarray) -> np.ndarray:
    """Γ̂ without a booster: U and V are only centred, and ĥ is a mean, or two across the screen's cut."""
    product = _product(waves)
    known = product[fold.fit]
    h = np.tile(known.mean(axis=0), (len(product[fold.held]), 1))
    splits = fold.screen.best(known)
    for j in np.flatnonzero(splits.passed):
        above = fold.window.cuts[:, splits.cut[j]] > 0
        h[:, j] = np.where(
            above[fold.held], known[above[fold.fit], j].mean(), known[~above[fold.fit], j].mean()
        )
    return _score(h, product[fold.held])


def _refine(fold: Fold, waves: np.ndarray) -> np.ndarray:
    """Γ̂ of one direction, with both conditional CFs and ĥ regressed on the window."""
    product = _product(fold.residuals(waves)[:, :, None])
    return _score(fold.predict_held(product), product[fold.held])
