"""The published rule from Π to the ridge, Ω and k̂, and the ridge that the data choose."""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.settings import EstimatorSettings

#: The paper's factor in the ridge.
PUBLISHED_RIDGE = 0.1
#: A chosen ridge is at most this share of the last Π^η above 0, so that Ω dips to about as much there.
DIP = 0.01


@dataclass(frozen=True, eq=False)
class Ruling:
    omega: np.ndarray  #: Ω(1..K)
    ridge: float  #: c̃
    factor: float  #: the setting `ridge` that gives it
    k_hat: int | None  #: the largest k with Ω(k) ≤ τ
    memory_remains: bool  #: Π(k)^η > c̃ at k̂ or later, so the drop at k̂ is not the end


def apply_rule(pi: np.ndarray, held_out: float, settings: EstimatorSettings, ends: bool = True) -> Ruling:
    """Ω(k) = (Π(k)^η + c̃) / (Π(k−1)^η + c̃), with Π(0) = 1 and 0/0 = 1.

    Unless memory `ends`, the lag at which Π reaches 0 tells only where noise takes over.
    """
    a = settings.ridge_exponent
    powers = np.r_[1.0, pi] ** settings.eta
    scale = float(np.log(held_out) ** (a / 2 + 1) * held_out ** (-a / 2) * powers[1:].max())
    factor = PUBLISHED_RIDGE if settings.ridge == "auto" else settings.ridge
    if settings.ridge == "auto" and ends and pi[-1] == 0 and scale > 0:
        # The ridge is there to steady ratios of noise. Where Π reaches 0, no noise is left to steady.
        factor = min(factor, DIP * float(powers[powers > 0][-1]) / scale)
    ridge = factor * scale
    raised = powers + ridge
    omega = np.divide(raised[1:], raised[:-1], out=np.ones(len(pi)), where=raised[:-1] > 0)
    below = np.flatnonzero(omega <= settings.tau)
    k_hat = int(below[-1]) + 1 if len(below) else None
    return Ruling(omega, ridge, factor, k_hat, k_hat is None or bool((powers[k_hat:] > ridge).any()))
