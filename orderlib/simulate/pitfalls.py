"""Models on which a plausible estimator gives wrong advice. The noise is N(0, I), the action a fair coin."""

from dataclasses import replace

import numpy as np

from orderlib.simulate.process import Simulated, drive

#: The autocorrelation of the log gap between visits, and the median gap.
_GAP_CORRELATION, _MEDIAN_GAP = 0.8, 0.5


def sign_in_range(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """The action before last raises a state that is within a band, and lowers one outside it."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.3 * s[-1] + 0.8 * (2 * a[-2] - 1) * np.where(np.abs(s[-1]) < 0.9, 1, -1) + e

    return drive(rng, patients, steps, 1, step)


def skewed_labs(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Six log-normal states of order 1."""
    logs = drive(rng, patients, steps, 6, lambda s, a, e: 0.8 * s[-1] - 0.4 * a[-1] + e)
    return replace(logs, states=np.exp(0.7 * logs.states))


def small_trial(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    intercept = rng.standard_normal((patients, 2))
    return drive(rng, patients, steps, 2, lambda s, a, e: intercept + 0.4 * s[-1] - 0.4 * a[-1] + e)


def time_in_state(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Three states in a ring, with a hazard that grows with the stay. A series begins as a stay does."""
    states, stayed = np.zeros((patients, steps)), np.zeros(patients)
    states[:, 0] = rng.integers(3, size=patients)
    for t in range(1, steps):
        moves = rng.random(patients) < 0.06 + 0.04 * stayed
        states[:, t], stayed = (states[:, t - 1] + moves) % 3, np.where(moves, 0, stayed + 1)
    return Simulated(states[..., None], rng.integers(2, size=(patients, steps)).astype(float))


def bursty_visits(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Two Ornstein-Uhlenbeck processes, seen at visits whose gaps are autocorrelated."""
    log_gap, states = rng.standard_normal((patients, steps)), rng.standard_normal((patients, steps, 2))
    for t in range(1, steps):
        log_gap[:, t] = (
            _GAP_CORRELATION * log_gap[:, t - 1] + np.sqrt(1 - _GAP_CORRELATION**2) * log_gap[:, t]
        )
    spacing = _MEDIAN_GAP * np.exp(log_gap)
    spacing[:, 0] = np.nan
    for t in range(1, steps):
        kept = np.exp(-spacing[:, t, None])
        states[:, t] = kept * states[:, t - 1] + np.sqrt(1 - kept**2) * states[:, t]
    return Simulated(states, rng.integers(2, size=(patients, steps)).astype(float), spacing=spacing)


def wide_second_lag(rng: np.random.Generator, patients: int, steps: int, p: int) -> Simulated:
    """States of order 2 that share nothing but the action."""
    return drive(rng, patients, steps, p, lambda s, a, e: 0.6 * s[-2] + 0.4 * a[-1] + e)
