"""Models whose answer is not 2, or whose memory is hard to see. All have three states and N(0, I) noise."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from orderlib.simulate.process import BURN_IN, Policy, Simulated, Step, drive

P = 3


def _run(
    rng: np.random.Generator, patients: int, steps: int, step: Step, policy: Policy | None = None
) -> Simulated:
    return drive(rng, patients, steps, P, step, policy, BURN_IN)


def noise(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    return _run(rng, patients, steps, lambda s, a, e: e)


def persistent(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    def policy(s: np.ndarray) -> np.ndarray:
        return rng.random(patients) < expit(s[:, 0])

    return _run(rng, patients, steps, lambda s, a, e: 0.95 * s[-1] - 0.3 * a[-1] + e, policy)


def own_baseline(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    baseline = rng.standard_normal((patients, P))
    return _run(rng, patients, steps, lambda s, a, e: 0.6 * s[-1] + baseline + e)


def volatile(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    return _run(rng, patients, steps, lambda s, a, e: 0.3 * s[-1] + np.sqrt(0.3 + 0.6 * s[-1] ** 2) * e)


def sign_flip(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    return _run(rng, patients, steps, lambda s, a, e: 0.7 * (2 * a[-1] - 1) * s[-2] + e)


def too_long(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    return _run(rng, patients, steps, lambda s, a, e: 0.3 * s[-1] + 0.6 * s[-8] + e)


def daily_rhythm(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Order 1 once the hour of day, which comes as context, is known."""
    found = _run(rng, patients, steps, lambda s, a, e: 0.5 * s[-1] + 2 * np.sin(2 * np.pi * len(s) / 24) + e)
    hour = (BURN_IN + np.arange(steps)) % 24.0
    return replace(found, context=np.tile(hour[:, None], (patients, 1, 1)))
