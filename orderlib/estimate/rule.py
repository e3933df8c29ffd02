"""The published rule from Π to the ridge, Ω and k̂."""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.settings import EstimatorSettings


@dataclass(frozen=True, eq=False)
class Ruling:
    omega: np.ndarray  #: Ω(1..K)
    ridge: float  #: c̃
    k_hat: int | None  #: the largest k with Ω(k) ≤ τ
    memory_remains: bool  #: Π(k)^η > c̃ at k̂ or later, so the drop at k̂ is not the end


def apply_rule(pi: np.ndarray, held_out: float, settings: EstimatorSettings) -> Ruling:
    """Ω(k) = (Π(k)^η + c̃) / (Π(k−1)^η + c̃), with Π(0) = 1 and 0/0 = 1."""
    a = settings.ridge_exponent
    c = settings.ridge * np.log(held_out) ** (a / 2 + 1) * held_out ** (-a / 2)
    powers = np.r_[1.0, pi] ** settings.eta
    ridge = float(c * powers[1:].max())
    raised = powers + ridge
    omega = np.divide(raised[1:], raised[:-1], out=np.ones(len(pi)), where=raised[:-1] > 0)
    below = np.flatnonzero(omega <= settings.tau)
    k_hat = int(below[-1]) + 1 if len(below) else None
    return Ruling(omega, ridge, k_hat, k_hat is None or bool((powers[k_hat:] > ridge).any()))
