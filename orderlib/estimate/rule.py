"""Applies the published rule from Π to Ω and k̂, and decides whether k̂ may be reported as the order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.estimate.gamma_table import leading_cells
from orderlib.estimate.order_test import Ending
from orderlib.estimate.settings import EstimatorSettings

#: The paper's factor in the ridge.
PUBLISHED_RIDGE = 0.1
#: A chosen ridge is at most this share of the last Π^η above 0, so that Ω dips to about as much there.
DIP = 0.01
#: Memory beyond k̂ is faint while its Γ̂ is below this share of the strongest.
FAINT = 0.15

_ADVICE = "Raise max_order, or look for sensor noise, a rhythm or a variable that was not recorded."
_UNSEEN = {
    "fades": "Memory fades without a clear end: beyond lag {k} it is too faint to tell from noise.",
    "unclear": "Memory has no clear end: the evidence at and just past lag {k} is borderline.",
    "unsearched": "The series are too short, or miss too many values, to search past lag {k}.",
    "few rows": "There are so few usable steps that weak memory goes unseen.",
}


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


@dataclass(frozen=True, eq=False)
class Judgement:
    order: int | None
    leaders: tuple[np.ndarray, np.ndarray]  #: for each k, the leading cell's Γ and its critical value
    ruling: Ruling
    exact: bool = False
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def pi(self) -> np.ndarray:
        return np.maximum(self.leaders[0] - self.leaders[1], 0.0)


def judge(table: pl.DataFrame, ending: Ending, settings: EstimatorSettings) -> Judgement:
    curves = strength, noise = leading_cells(
        table, settings.max_order, cellwise=settings.method == "debiased"
    )
    pi = np.maximum(strength - noise, 0.0)
    ruling = apply_rule(
        pi,
        float(table["held_out"].to_numpy().mean()) if len(table) else 2.0,
        settings,
        ending.kind != "fades",
    )
    k_hat = ruling.k_hat
    if settings.method == "plugin":
        doubt = (
            "Π does not fall to 0 after the plugin's answer. The cause is either error in its regressions or "
            f"memory that outlasts K = {settings.max_order}. The default method can tell the two apart."
        )
        return Judgement(k_hat, curves, ruling, warnings=(doubt,) if ruling.memory_remains else ())

    outlasts = Judgement(
        None, curves, ruling, warnings=(f"Memory outlasts K = {settings.max_order}. {_ADVICE}",)
    )
    if k_hat is None and pi[-1] == 0:
        return Judgement(None, curves, ruling, warnings=("No Ω falls below τ. Raise tau, or lower ridge.",))
    if k_hat is None or ruling.memory_remains:
        return outlasts
    if not pi[k_hat - 1 :].any():
        if ending.kind not in _UNSEEN:
            return Judgement(k_hat, curves, ruling, exact=ending.kind == "ends" and ending.lag == k_hat)
        doubt = f"{_UNSEEN[ending.kind].format(k=k_hat)} Read {k_hat} as a lower bound."
        return Judgement(k_hat, curves, ruling, warnings=(doubt,))

    beyond = strength[k_hat - 1 :].max() / strength.max()
    if beyond < FAINT:
        faint = (
            f"Faint memory is detectable up to lag {ending.lag}. Its Γ is at most {beyond:.1%} of the "
            f"strongest, so order {k_hat} leaves out little."
        )
        return Judgement(k_hat, curves, ruling, notes=(faint,))
    if strength[-1] >= FAINT * strength.max() and pi[-1] > 0:
        return outlasts
    doubt = (
        f"Weaker memory is detectable up to lag {ending.lag}, with {beyond:.0%} of the strongest Γ. "
        f"Read {k_hat} as a lower bound."
    )
    return Judgement(k_hat, curves, ruling, warnings=(doubt,))
