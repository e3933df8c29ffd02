"""Decides whether a method's answer on a simulated model is right."""

from collections.abc import Sequence
from dataclasses import dataclass

from orderlib.simulate.models import MODELS

#: Their endless memory is so plain that naming an order is wrong even with the caveat that it is not exact.
_PLAINLY_ENDLESS = ("tiger",)
#: The second lag of these models fades as the sample grows. Up to this many steps, its share is above 3.5%.
_FADING, _FADING_STEPS = ("model2-p3", "model2-p6"), 25_000
_TOO_WIDE = "too many variables"


@dataclass(frozen=True)
class Answer:
    """What a method said. A rival gives only an order, and a refusal only its text."""

    order: int | None = None
    exact: bool | None = None  #: None for a method that cannot qualify its order, and gives no advice
    given: tuple[str, ...] = ()
    sufficient_order: int | None = None
    markov: str | None = None
    text: str = ""  #: the verdict, or the reason for a refusal
    refused: bool = False


@dataclass(frozen=True)
class _Demands:
    """The parts of an answer that must be right."""

    order: bool = True
    advice: bool = False  #: the sufficient order
    given: bool = False  #: the model's adjustments, and no other
    not_markov: bool = False
    may_be_too_wide: bool = False  #: whether it is also right to say that there are too many variables


_WIDE = _Demands(order=False, advice=True, may_be_too_wide=True)
_DEMANDS = {
    "sign-in-range": _Demands(advice=True),
    "skewed-labs": _Demands(order=False, advice=True),
    "zhou-arch": _Demands(advice=True),
    "small-trial": _Demands(given=True),
    "time-in-state": _Demands(given=True, not_markov=True),
    "bursty-visits": _Demands(given=True),
    "wide-few-rows-40": _WIDE,
    "wide-few-rows-60": _WIDE,
    "very-wide": _WIDE,
}


def true_order(name: str, max_order: int) -> int | None:
    """The model's order, or None where it has none up to `max_order`."""
    return _up_to(MODELS[name].order, max_order)


def true_sufficient_order(name: str, total_steps: int) -> int | None:
    """At the default tolerance, even if it is above K. None where it is not scored."""
    return None if name in _FADING and total_steps > _FADING_STEPS else MODELS[name].sufficient_order


def is_right(name: str, max_order: int, order: int | None, exact: bool | None, given: Sequence[str]) -> bool:
    """Whether an order is right. `exact` is None for a method that cannot qualify its order.

    On a model of no finite order, a right answer has no order, is given the adjustment, or is not exact.
    """
    model = MODELS[name]
    if model.order is not None:
        return order == true_order(name, max_order)
    explained = any(adjustment in given for adjustment in model.given)
    return order is None or explained or (exact is False and name not in _PLAINLY_ENDLESS)


def score(name: str, total_steps: int, max_order: int, answer: Answer) -> dict[str, bool | None]:
    """`order_right`; `sufficient_right`, or None if unscored; and `right`, by what the model demands."""
    demands, truth = _DEMANDS.get(name, _Demands()), true_sufficient_order(name, total_steps)
    order = not answer.refused and is_right(name, max_order, answer.order, answer.exact, answer.given)
    advice = not answer.refused and answer.sufficient_order == _up_to(truth, max_order)
    if demands.may_be_too_wide and _TOO_WIDE in answer.text.lower():
        right = True
    elif answer.exact is None:
        right = order
    else:
        right = (
            (order or not demands.order)
            and (advice or not demands.advice)
            and (set(answer.given) == set(MODELS[name].given) or not demands.given)
            and (answer.markov == "no" or not demands.not_markov)
        )
    scored = truth is not None and answer.exact is not None
    return {"right": right, "order_right": order, "sufficient_right": advice if scored else None}


def _up_to(order: int | None, max_order: int) -> int | None:
    return order if order is not None and order <= max_order else None
