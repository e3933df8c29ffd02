"""Whether k̂ may be given as the order, whether it is exact, and the reasons to doubt it."""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.ending import Ending
from orderlib.estimate.pi import Evidence
from orderlib.estimate.rule import Ruling, apply_rule
from orderlib.estimate.settings import EstimatorSettings

#: Memory beyond k̂ is faint while its Γ̂ is below this share of the strongest.
FAINT = 0.15
#: This share of the splits should give the pooled order.
AGREEMENT = 0.75

_ADVICE = "Raise max_order, or look for sensor noise, a rhythm or a variable that was not recorded."
_UNSEEN = {
    "fades": "Memory fades without a clear end: beyond lag {k} it is too faint to tell from noise.",
    "unclear": "Memory has no clear end: what lies at and just past lag {k} is close to the noise level.",
    "unsearched": "The series are too short or too full of holes to search past lag {k}.",
    "few rows": "There are so few usable steps that weak memory goes unseen.",
}


@dataclass(frozen=True, eq=False)
class Verdict:
    order: int | None
    pi: np.ndarray
    ruling: Ruling
    exact: bool = False
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def judge(evidence: Evidence, ending: Ending, settings: EstimatorSettings) -> Verdict:
    pi = evidence.pi(cellwise=settings.method == "debiased")
    ruling = apply_rule(pi, evidence.held_out.mean(), settings, ends=ending.kind != "fades")
    k_hat = ruling.k_hat
    if settings.method == "plugin":
        doubt = (
            "Π does not fall to 0 after the plugin's answer. That is the regressors' error, or memory that "
            f"outlasts K = {settings.max_order}; the default method can tell the two apart."
        )
        return Verdict(k_hat, pi, ruling, warnings=(doubt,) if ruling.memory_remains else ())

    outlasts = Verdict(None, pi, ruling, warnings=(f"Memory outlasts K = {settings.max_order}. {_ADVICE}",))
    if k_hat is None and pi[-1] == 0:
        return Verdict(None, pi, ruling, warnings=("No Ω falls below τ. Raise tau, or lower ridge.",))
    if k_hat is None or ruling.memory_remains:
        return outlasts
    if not pi[k_hat - 1 :].any():
        if ending.kind not in _UNSEEN:
            return Verdict(k_hat, pi, ruling, exact=ending.kind == "ends" and ending.lag == k_hat)
        doubt = f"{_UNSEEN[ending.kind].format(k=k_hat)} Read {k_hat} as a lower bound."
        return Verdict(k_hat, pi, ruling, warnings=(doubt,))

    strength = evidence.leaders()[0]
    beyond = strength[k_hat - 1 :].max() / strength.max()
    if beyond < FAINT:
        faint = (
            f"Faint memory is detectable up to lag {ending.lag}. Its Γ is at most {beyond:.1%} of the "
            f"strongest, so order {k_hat} leaves out little."
        )
        return Verdict(k_hat, pi, ruling, notes=(faint,))
    if strength[-1] >= FAINT * strength.max() and pi[-1] > 0:
        return outlasts
    doubt = (
        f"Weaker memory is detectable up to lag {ending.lag}, with {beyond:.0%} of the strongest Γ. "
        f"Read {k_hat} as a lower bound."
    )
    return Verdict(k_hat, pi, ruling, warnings=(doubt,))


def split_warnings(order: int | None, split_orders: tuple[int | None, ...]) -> tuple[str, ...]:
    agreeing = split_orders.count(order)
    if agreeing >= AGREEMENT * len(split_orders):
        return ()
    answers = ", ".join("not reached" if each is None else str(each) for each in split_orders)
    return (f"Only {agreeing} of {len(split_orders)} splits agree with the result. They gave: {answers}.",)
