"""What counts as the right answer on a simulated model."""

from collections.abc import Sequence

from orderlib.simulate.models import MODELS

#: Their endless memory is so plain that naming an order is wrong even with the caveat that it is not exact.
_PLAINLY_ENDLESS = ("tiger",)


def true_order(name: str, max_order: int) -> int | None:
    """The model's order, or None where it has none up to `max_order`."""
    order = MODELS[name].order
    return order if order is not None and order <= max_order else None


def is_right(name: str, max_order: int, order: int | None, exact: bool | None, given: Sequence[str]) -> bool:
    """Whether an answer is right. `exact` is None for a method that cannot qualify its order.

    On a model of no finite order, a right answer has no order, is given the cause, or is not exact.
    """
    model = MODELS[name]
    if model.order is not None:
        return order == true_order(name, max_order)
    explained = any(cause in given for cause in model.given)
    return order is None or explained or (exact is False and name not in _PLAINLY_ENDLESS)
