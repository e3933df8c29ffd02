"""The verdict in words: what to give a model, then how sure that is. Every output shows this one text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orderlib.estimate.order_test import Ending
from orderlib.estimate.settings import EstimatorSettings
from orderlib.phrases import counted, joined, percent, printable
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
    """The strongest link that is left."""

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


def advise(answer: Answer, ending: Ending, lead: Lead | None) -> str:
    k, order, shares, settings = answer.sufficient_order, answer.order, answer.shares, answer.settings
    beside = f", with {joined([ADJUSTMENT_WORDS[name] for name in answer.given])}" if answer.given else ""
    if k is None:
        return " ".join(_nothing_suffices(order, beside, ending, shares, lead, settings))
    share, interval, name = _worst(shares.level, shares.states, k)
    sentences = [f"Use {counted(k, 'step')}{beside}."]
    if share < 0.0005:
        high = float(np.nanmax(shares.level[2, k - 1]))
        sentences.append(
            f"Older steps did not improve a forecast (95% interval: up to {percent(high)} of its error)."
        )
    else:
        sentences.append(
            f"Older steps would remove {percent(share)} of a forecast error "
            f"({name}; 95% interval {interval})."
        )
    if (enough := answer.sufficient_range[1]) != k:
        sure = f"; {enough} are enough" if enough else ""
        sentences.append(f"The data cannot rule out a loss above the tolerance{sure}.")
    if answer.given:
        needs = (
            counted(answer.plain_order, "step") if answer.plain_order else "more steps than could be measured"
        )
        sentences.append(f"With no adjustment, it takes {needs}.")
    sentences += _spread(shares, k, order, settings.tolerance)
    if settings.method == "plugin":
        sentences.append(
            f"The published formula gives order {order}."
            if order
            else "The published formula gives no order."
        )
    else:
        sentences.append(_how_it_ends(k, order, answer.exact, ending))
    return " ".join(sentences)


def _worst(shares: np.ndarray, states: Sequence[str], k: int) -> tuple[float, str, str]:
    """The largest share at k, its interval, and its variable."""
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


def _how_it_ends(k: int, order: int | None, exact: bool, ending: Ending) -> str:
    if exact and order is not None:
        if order == k:
            return f"Memory ends there: the Markov order is {order}."
        if order > k:
            return (
                f"The Markov order is {order}: steps that far back have a real effect, but hardly change "
                "the expected value."
            )
        return f"Memory was seen to end sooner: the Markov order is {order}, and the margin is within noise."
    if ending.kind == "unsearched":
        return f"The series are too short to tell whether memory ends after {counted(ending.lag, 'step')}."
    if ending.kind == "few rows":
        return "There are too few steps to tell whether memory ends there."
    if order is None and ending.kind == "outlasts":
        return f"Some memory remains at lag {ending.lag}, so no order was reached."
    end = "Memory fades after that, without a clear end."
    if ending.kind == "ends" or (ending.kind == "unclear" and ending.lag <= k):
        end = f"No memory was found past lag {ending.lag}, but its end is not certain."
    if order is None or order == k:
        return end
    if order < k:
        return f"The estimated order is {order}: that holds most of the memory, but not quite enough. {end}"
    return f"The estimated order is {order}: steps that far back have a small effect. {end}"


def _nothing_suffices(
    order: int | None,
    beside: str,
    ending: Ending,
    shares: Shares,
    lead: Lead | None,
    settings: EstimatorSettings,
) -> list[str]:
    measured = np.flatnonzero(~np.isnan(shares.level[0]).all(axis=1))
    if not len(measured):
        use = f"Use at least {counted(order or 1, 'step')}{beside}."
        return [
            use,
            "There are too few steps to measure what that leaves out. Add patients, or use a shorter step.",
        ]
    k = int(measured[-1]) + 1
    share, _, name = _worst(shares.level, shares.states, k)
    sentences = [
        f"No history of up to {counted(k, 'step')} is enough{beside.replace(', with', ', even with', 1)}.",
        f"Older steps would still remove {percent(share)} of a forecast error ({name}).",
    ]
    if lead is not None and lead.lag > k:
        source, target = printable(lead.source, 60), printable(lead.target, 60)
        sentences.append(
            f"The strongest memory left is of {source} at lag {lead.lag}, which informs {target}."
        )
    if k < settings.max_order:
        return [
            *sentences,
            f"The series are too short to measure more: use all their history, at least {k + 1} steps.",
        ]
    wanted = max(lead.lag if lead else 0, k + 2)
    tolerance = np.ceil(share * 100) / 100
    sentences.append(
        f"Try max_order = {wanted} or a longer step, or accept the loss with tolerance = {tolerance:g}."
    )
    if settings.given != "auto":
        sentences.append('With given = "auto", adjustments such as the patients\' own levels are tried too.')
    return sentences
