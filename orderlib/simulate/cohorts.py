"""Models shaped like health cohorts: holes, short stays, patients who differ, many variables, late effects.

The noise is N(0, I) and the action a fair coin.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from orderlib.simulate.process import SHORT_BURN_IN, Simulated, drive, hide

#: The weight of the latest action, which does not affect the order.
DOSE = -0.3
_WIDE = 40
_SECOND_ORDER = {1: 0.7, 2: -0.35}


def linear(
    rng: np.random.Generator,
    patients: int,
    steps: int,
    p: int,
    weights: Mapping[int, ArrayLike],
    level: np.ndarray | float = 0.0,
) -> Simulated:
    """S_t = level + Σ weight · S_{t−lag} − 0.3 A_{t−1} + ε. Weights broadcast over (patients, p)."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return level + sum(weight * s[-lag] for lag, weight in weights.items()) + DOSE * a[-1] + e

    return drive(rng, patients, steps, p, step)


def missing(rng: np.random.Generator, patients: int, steps: int, p: int, share: ArrayLike) -> Simulated:
    """Order 2, with a `share` of the state cells hidden: one for all variables, or one for each."""
    return hide(rng, linear(rng, patients, steps, p, _SECOND_ORDER), share)


def own_level(rng: np.random.Generator, patients: int, steps: int, weights: Mapping[int, float]) -> Simulated:
    return linear(rng, patients, steps, 3, weights, level=rng.standard_normal((patients, 3)))


def own_dynamics(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    return linear(rng, patients, steps, 3, {1: rng.uniform(0.1, 0.95, (patients, 1))})


def wide(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Every variable acts a little on every other."""
    weights = 0.6 * np.eye(_WIDE) + rng.normal(0, 0.04, (_WIDE, _WIDE))
    return drive(rng, patients, steps, _WIDE, lambda s, a, e: s[-1] @ weights.T + DOSE * a[-1] + e)


def wide_one_late(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Only the first variable has a third lag."""
    return linear(rng, patients, steps, _WIDE, {1: 0.5, 3: 0.3 * (np.arange(_WIDE) == 0)})


def slow_drug(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return s[-1] - 0.4 * s[-2] - 0.5 * a[-2] - 0.5 * a[-3] - 0.4 * a[-4] + e

    return drive(rng, patients, steps, 2, step)


def sticky(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    return drive(rng, patients, steps, 2, lambda s, a, e: np.where(rng.random(e.shape) < 0.93, s[-1], e))


def regime_change(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """The intercept rises by 1.5 half-way through every series."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.5 * s[-1] + 1.5 * (len(s) >= SHORT_BURN_IN + steps // 2) + DOSE * a[-1] + e

    return drive(rng, patients, steps, 2, step)


def sensor_noise(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """A state of order 1 seen through noise, so that every older reading says a little more."""
    hidden = linear(rng, patients, steps, 2, {1: 0.95})
    return replace(hidden, states=hidden.states + rng.normal(0, 2, hidden.states.shape))
