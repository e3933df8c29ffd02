"""Whether k̂ may be given as the order, and the reasons to doubt it."""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.pi import Evidence, by_window
from orderlib.estimate.rule import Ruling, apply_rule
from orderlib.estimate.settings import EstimatorSettings

#: Memory beyond k̂ is faint while its Γ̂ is below this share of the strongest.
FAINT = 0.15
#: With fewer steps, only strong memory rises above noise.
FEW_STEPS = 600
#: The memory that sets the order should pass its noise level by this factor.
BARELY = 1.3
#: This share of the splits should give the pooled order.
AGREEMENT = 0.75

_CAUSES = (
    "Raise max_order. If that does not settle it, look for a daily rhythm (give the hour as context), "
    "a trend, differences between patients or an unrecorded variable."
)


@dataclass(frozen=True, eq=False)
class Verdict:
    order: int | None
    ruling: Ruling
    detectable_lag: int  #: the longest lag with memory above noise; 1 if there is none
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def judge(evidence: Evidence, held_out: float, settings: EstimatorSettings) -> Verdict:
    ruling = apply_rule(evidence.pi, held_out, settings)
    outlasts = f"Memory outlasts K = {settings.max_order}. {_CAUSES}"
    if settings.method == "plugin":
        doubt = (
            "Π does not fall to 0 after the plugin's answer. That is the regressors' error, or memory that "
            f"outlasts K = {settings.max_order}; the default method can tell the two apart."
        )
        return Verdict(ruling.k_hat, ruling, 1, (doubt,) if ruling.memory_remains else (), ())

    detected = np.flatnonzero(np.median(by_window(evidence.excess).max(axis=2), axis=0) > 0)
    lag = int(detected[-1]) + 2 if len(detected) else 1
    k_hat = ruling.k_hat
    if k_hat is None or ruling.memory_remains:
        return Verdict(None, ruling, lag, (outlasts,), ())

    strength = np.median(by_window(evidence.counted).max(axis=2), axis=0)
    share_beyond = strength[k_hat - 1 :].max() / max(strength.max(), 1e-300)
    fades = evidence.tail(k_hat) > 1
    if share_beyond < FAINT or not (fades or lag > k_hat):
        faint = (
            f"Faint memory is detectable up to lag {lag}. Its Γ is at most {share_beyond:.1%} of the "
            f"strongest, so order {k_hat} leaves out little."
        )
        return Verdict(k_hat, ruling, lag, (), (faint,) if lag > k_hat else ())
    if fades and evidence.tail(settings.max_order) > 1:
        return Verdict(None, ruling, lag, (f"Memory fades without a clear end. {outlasts}",), ())
    if fades:
        doubt = (
            f"Memory fades without a clear end: the lags beyond {k_hat}, taken together, still carry some."
        )
    else:
        doubt = f"Weaker memory is detectable up to lag {lag}, with {share_beyond:.0%} of the strongest Γ."
    return Verdict(k_hat, ruling, lag, (f"{doubt} Read {k_hat} as a lower bound.",), ())


def sample_warnings(
    order: int | None,
    split_orders: tuple[int | None, ...],
    steps: int,
    strength: np.ndarray,
    noise: np.ndarray,
) -> tuple[str, ...]:
    """Doubts that come from the amount of data, not from the shape of the curve."""
    found = []
    agreeing = split_orders.count(order)
    if agreeing < AGREEMENT * len(split_orders):
        answers = ", ".join("not reached" if each is None else str(each) for each in split_orders)
        found.append(
            f"Only {agreeing} of {len(split_orders)} splits agree with the result. They gave: {answers}."
        )
    if order is not None and order > 1 and strength[order - 2] < BARELY * noise[order - 2]:
        found.append(f"The memory at lag {order} barely passes the noise level, so the order may be lower.")
    if order is not None and steps < FEW_STEPS:
        found.append(
            f"With only {steps} usable steps, weak memory goes unseen. Read {order} as a lower bound."
        )
    return tuple(found)
