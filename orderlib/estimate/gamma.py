"""The default estimate of Γ: the squared conditional covariance of a window's two ends, cross-fitted.

The steps and their reasons are in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.directions import AIMS, Ends, aim
from orderlib.estimate.regressors.basis import Window
from orderlib.estimate.regressors.regress import Fold, Regressor, make_folds

#: Γ below this never counts as memory: that of a partial correlation of about 0.05.
LEAST_GAMMA = 3e-4
#: The mixed direction's many features can pick out the regressors' own errors, so it faces higher bars.
MIXED_MULTIPLE, MIXED_FLOOR = 1.3, 4.0
#: Residuals smaller than this share of a variable's spread are rounding, not news.
LEAST_RESIDUAL = 3e-4
#: Features that vary less than this are not scaled up to variance 1.
LEAST_SPREAD = 0.2
#: Frequency of the features that catch memory which rises and falls with a past value.
RIPPLE = 5.0
#: A further direction is refined only if its first look promises this many times the excess confirmed so far.
LEAD = 2.0


@dataclass(frozen=True, eq=False)
class WindowGamma:
    """One value per direction: the B random ones, then the aimed ones."""

    gamma: np.ndarray
    se: np.ndarray
    noise: np.ndarray  #: the level that Γ̂ must pass to count
    refined: np.ndarray  #: whether LightGBM regressed the conditional CFs; only such values enter Π


def noise_level(se: np.ndarray, steps: int) -> np.ndarray:
    """Per direction, a multiple of its standard error that grows slowly with the data: 3.4 at 2,700 steps."""
    mixed = np.arange(-len(se), 0) == AIMS.index("mixed") - len(AIMS)
    multiple = max(3.0, np.sqrt(1.5 * np.log(steps))) * np.where(mixed, MIXED_MULTIPLE, 1.0)
    return np.maximum(multiple * se, LEAST_GAMMA * np.where(mixed, MIXED_FLOOR, 1.0))


def window_gamma(window: Window, mu: np.ndarray, nu: np.ndarray, steps: int) -> WindowGamma:
    """Γ̂ for standard normal directions `mu` (p, B) and `nu` (p + d, B), and for the aimed ones."""
    regressor, folds = Regressor(window), make_folds(window)
    ends = describe_ends(regressor)
    p, width = len(mu), len(nu)
    aimed = [aim(fold, ends) for fold in folds]
    waves = _waves(
        regressor,
        np.hstack([ends.future[:, :p] @ mu / np.sqrt(p), *(ends.future @ each for each, _ in aimed)]),
        np.hstack([ends.past[:, :width] @ nu / np.sqrt(width), *(ends.past @ each for _, each in aimed)]),
    )
    # The folds share the random directions; each has its own aimed ones.
    count = mu.shape[1]
    columns = [np.r_[:count, count + half * len(AIMS) + np.arange(len(AIMS))] for half in (0, 1)]
    product = _product(waves)
    looks = [_first_look(fold, product.T[own].T) for fold, own in zip(folds, columns, strict=True)]
    gamma, se = np.mean(looks, axis=0)

    # Only the largest excess over noise enters Π, so boosters go to the leading directions alone.
    refined = np.zeros(len(gamma), dtype=bool)
    excess, confirmed = gamma - noise_level(se, steps), 0.0
    for b in np.argsort(-excess, kind="stable"):
        if excess[b] <= LEAD * confirmed:
            break
        # A window of one step drives both its ends, so its misfit is the likeliest source of false memory.
        products = {
            j: _product(regressor.boost(waves[:, :, j], insist=window.length == 1))
            for j in {own[b] for own in columns}
        }
        estimates = [_refine(fold, products[own[b]]) for fold, own in zip(folds, columns, strict=True)]
        gamma[b], se[b] = np.mean(estimates, axis=0)
        refined[b] = True
        confirmed = max(confirmed, float(gamma[b] - noise_level(se, steps)[b]))
    return WindowGamma(gamma, se, noise_level(se, steps), refined)


def describe_ends(regressor: Regressor) -> Ends:
    """Bounded measures of how far each variable of the two ends is from what the window predicts."""
    window = regressor.window
    p = window.future.shape[1]
    residuals = regressor.boost(regressor.smooth(np.hstack([window.future, window.past])))
    size = np.abs(residuals).mean(axis=0)
    level = np.tanh(residuals / np.where(size > LEAST_RESIDUAL, 2.5 * size, np.inf))
    ripple = (RIPPLE * level[:, p:]).astype(np.float32)
    features = regressor.smooth(np.hstack([level, np.abs(level), np.sin(ripple), np.cos(ripple)]))
    features /= np.maximum(features.std(axis=0), LEAST_SPREAD)
    is_future = np.zeros(features.shape[1], dtype=bool)
    is_future[:p] = is_future[level.shape[1] : level.shape[1] + p] = True
    return Ends(features.T[is_future].T, features.T[~is_future].T)


def _waves(regressor: Regressor, future: np.ndarray, past: np.ndarray) -> np.ndarray:
    """(n, 4, directions): cosine and sine of the future's phase, then the past's, less their smooth fit."""
    phases = np.array([future.T, past.T], dtype=np.float32).swapaxes(0, 1)
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(-1, len(future))
    return regressor.smooth(waves.T).reshape(len(future), 4, -1, order="F")


def _product(waves: np.ndarray) -> np.ndarray:
    """The real and the imaginary part of R = U·V, along axis 1."""
    u_real, u_imag, v_real, v_imag = waves.swapaxes(0, 1)
    product = np.empty_like(waves[:, :2])
    product[:, 0] = u_real * v_real - u_imag * v_imag
    product[:, 1] = u_real * v_imag + u_imag * v_real
    return product


def _score(h: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The mean of Re(conj(ĥ)·R) and its standard error."""
    terms = h[:, 0] * product[:, 0] + h[:, 1] * product[:, 1]
    return np.array([terms.mean(axis=0), terms.std(axis=0) / np.sqrt(len(terms))])


def _first_look(fold: Fold, product: np.ndarray) -> np.ndarray:
    """Γ̂ of every direction without a booster: ĥ is a mean, or two means across the screen's cut."""
    known, held = product.reshape(len(product), -1, order="F")[fold.fit], product[fold.held]
    h = np.full((len(held), known.shape[1]), known.mean(axis=0), order="F")
    splits = fold.screen.best(known)
    for j in np.flatnonzero(splits.passed):
        above = fold.window.cuts[:, splits.cut[j]] > 0
        side = above[fold.fit]
        h[:, j] = np.where(above[fold.held], known[side, j].mean(), known[~side, j].mean())
    return _score(h.reshape(held.shape, order="F"), held)


def _refine(fold: Fold, product: np.ndarray) -> np.ndarray:
    return _score(fold.predict_held(product), product[fold.held])
