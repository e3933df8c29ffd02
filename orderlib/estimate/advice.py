"""Words the verdict: whether the data are Markov, what to give a model, and what that loses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orderlib.estimate.order_test import Ending
from orderlib.estimate.settings import EstimatorSettings
from orderlib.phrases import joined, percent, printable
from orderlib.regression.adjustments import Adjustment
from orderlib.shares.left_out import Shares

Markov = Literal["yes", "no", "unknown"]
ADJUSTMENT_WORDS: dict[str, str] = {
    "level": "each patient's own level",
    "dynamics": "each patient's own dynamics",
    "hour": "the hour of day",
    "weekday": "the weekday",
    "trend": "the time since the start",
    "duration": "the time spent in the present state",
    "spacing": "the time between visits",
}


@dataclass(frozen=True)
class Lead:
    """The strongest remaining dependence of a state on an older value."""

    source: str
    lag: int
    target: str


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The fields of a result that its verdict puts in words."""

    order: int | None  #: None where memory outlasts max_order
    exact: bool  #: whether memory was seen to end at `order`
    given: tuple[Adjustment, ...]  #: what the answer is conditional on, beside the user's context
    searched_lag: int  #: the longest lag that the data allowed to be searched
    sufficient_order: int | None  #: the least k that leaves out no more than the tolerance
    #: The least k at which every share's lower end is within the tolerance, and the same for the upper ends.
    sufficient_range: tuple[int | None, int | None]
    plain_order: int | None  #: the sufficient order with no adjustment
    markov: Markov  #: whether the data as recorded have order 1
    p_values: np.ndarray  #: for "the order is at most k"; NaN where that was not tested
    shares: Shares  #: all that is known of what each k leaves out
    settings: EstimatorSettings


@dataclass(frozen=True)
class Advice:
    markov: str
    use: str
    loss: str
    evidence: str  #: the order, which bears the advice out and is no advice itself


def advise(
    answer: Answer, ending: Ending, lead: Lead | None, p_value: float, span: Callable[[int], str]
) -> Advice:
    """Word the verdict. `p_value` is that of order 1, unadjusted; `span` words a number of steps."""
    k, shares, settings = answer.sufficient_order, answer.shares, answer.settings
    beside = f", with {joined([ADJUSTMENT_WORDS[name] for name in answer.given])}" if answer.given else ""
    if k is None:
        use, loss = _nothing_suffices(answer.order, beside, shares, lead, settings, span)
    else:
        use = [f"Use {span(k)}{beside}."]
        if answer.given:
            needs = span(answer.plain_order) if answer.plain_order else "more steps than could be measured"
            use.append(f"Stacking the recorded values alone takes {needs}.")
        loss = [*_loss(answer, k), *_spread(shares, k, answer.order, settings.tolerance)]
    return Advice(_markov(answer.markov, p_value), " ".join(use), " ".join(loss), _evidence(answer, ending))


def _markov(markov: Markov, p_value: float) -> str:
    sure = "" if np.isnan(p_value) else " (p < 0.001)" if p_value < 0.001 else f" (p = {p_value:.2g})"
    if markov == "no":
        return f"The data are not Markov as recorded: older steps tell more than the last one alone{sure}."
    if markov == "yes":
        return (
            "The data are Markov as recorded, as far as can be seen: no memory past one step was "
            f"found{sure}, and the data rule out any above the tolerance."
        )
    return "The data are too few to tell whether they are Markov as recorded."


def _loss(answer: Answer, k: int) -> list[str]:
    shares, enough = answer.shares, answer.sufficient_range[1]
    share, interval, name = _worst(shares.level, shares.states, k)
    if share < 0.0005:
        high = percent(float(np.nanmax(shares.level[2, k - 1])))
        found = f"did not improve a forecast (95% interval: up to {high} of its error)"
    else:
        found = f"would remove about {percent(share)} of a forecast's squared error"
        found += f" ({name}; 95% interval {interval})"
    sentences = [f"On held-out patients, older steps {found}."]
    if enough != k:
        sure = f"; to rule that out, use {enough} steps" if enough else ""
        sentences.append(
            f"The loss may be above the tolerance of {100 * answer.settings.tolerance:g}%{sure}."
        )
    return sentences


def _worst(shares: np.ndarray, states: Sequence[str], k: int) -> tuple[float, str, str]:
    """Return the largest share at k, its interval and its variable."""
    j = int(np.argmax(np.nan_to_num(shares[0, k - 1], nan=-1.0)))
    share, low, high = np.nan_to_num(shares[:, k - 1, j]).tolist()
    return share, f"{percent(low)} to {percent(high)}", printable(states[j], 60)


def _spread(shares: Shares, k: int, order: int | None, tolerance: float) -> list[str]:
    share, _, name = _worst(shares.spread, shares.states, k)
    if not share > tolerance:
        return []
    enough = [
        later
        for later in range(k + 1, len(shares.error) + 1)
        if _worst(shares.spread, shares.states, later)[0] <= tolerance
    ]
    steps = max(enough[0], order or 0) if enough else None
    cure = f"use {steps} steps" if steps else "use as many steps as you can"
    return [
        f"But older steps do tell how widely {name} will vary ({percent(share)} of that error): "
        f"if risk matters, {cure}."
    ]


def _evidence(answer: Answer, ending: Ending) -> str:
    order = answer.order
    if answer.settings.method == "plugin":
        return f"The published formula gives {f'order {order}' if order else 'no order'}."
    found = f"the order is {order}" if order else "no order was reached"
    found = f"Given the adjustments, {found}" if answer.given else found.capitalize()
    if answer.exact:
        return f"{found}, and memory was seen to end there."
    if ending.kind == "unsearched":
        return f"{found}. The series are too short to tell whether memory ends at lag {ending.lag}."
    if ending.kind == "few rows":
        return f"{found}. There are too few steps to tell where memory ends."
    if order is None and ending.kind == "outlasts":
        return f"{found}. Some memory remains at lag {ending.lag}."
    if ending.kind == "ends" or (ending.kind == "unclear" and ending.lag <= (answer.sufficient_order or 0)):
        return f"{found}. No memory was found past lag {ending.lag}, but its end is not certain."
    return f"{found}. Memory fades without a clear end."


def _nothing_suffices(
    order: int | None,
    beside: str,
    shares: Shares,
    lead: Lead | None,
    settings: EstimatorSettings,
    span: Callable[[int], str],
) -> tuple[list[str], list[str]]:
    """Say what to use and what that loses, when no measured number of steps is enough."""
    measured = np.flatnonzero(~np.isnan(shares.level[0]).all(axis=1))
    if not len(measured):
        return [f"Use at least {span(order or 1)}{beside}."], [
            "There are too few steps to measure what that leaves out. Add patients, or use a shorter step."
        ]
    k = int(measured[-1]) + 1
    share, interval, name = _worst(shares.level, shares.states, k)
    use = [f"No history of up to {span(k)} is enough{beside.replace(', with', ', even with', 1)}."]
    loss = [
        f"On held-out patients, older steps would still remove about {percent(share)} of a forecast's "
        f"squared error ({name}; 95% interval {interval})."
    ]
    if lead is not None and lead.lag > k:
        source, target = printable(lead.source, 60), printable(lead.target, 60)
        loss.append(f"The strongest memory left is of {source} at lag {lead.lag}, which informs {target}.")
    if k < settings.max_order:
        # Only an interval that lies wholly above the tolerance shows that k steps are not enough.
        is_shown = bool(np.nanmax(shares.level[1, k - 1]) > settings.tolerance)
        rest = "more" if is_shown else "how much history is enough"
        short = f"There are too few visits or steps for each patient to measure {rest}"
        return [*use[:is_shown], f"{short}: use all their history, at least {k + 1} steps."], loss
    wanted, tolerance = max(lead.lag if lead else 0, k + 2), np.ceil(share * 100) / 100
    use.append(
        f"Try max_order = {wanted} or a longer step, or accept the loss with tolerance = {tolerance:g}."
    )
    if settings.given != "auto":
        use.append('With given = "auto", adjustments such as the patients\' own levels are tried too.')
    return use, loss
