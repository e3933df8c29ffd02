"""Estimate the Markov order of a decision process. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from orderlib.errors import InputError, OrderWarning

if TYPE_CHECKING:
    from orderlib.api import analyse, compare_decisions, estimate_order, read_cohort, select_state
    from orderlib.estimate.result import OrderResult
    from orderlib.export import export_transitions
    from orderlib.state.frozen import State

__all__ = [
    "InputError",
    "OrderResult",
    "OrderWarning",
    "State",
    "analyse",
    "compare_decisions",
    "estimate_order",
    "export_transitions",
    "read_cohort",
    "select_state",
]

# Imported on first use, so that the command line starts without loading LightGBM.
_HOMES = {
    "select_state": "orderlib.api",
    "State": "orderlib.state.frozen",
    "analyse": "orderlib.api",
    "compare_decisions": "orderlib.api",
    "estimate_order": "orderlib.api",
    "OrderResult": "orderlib.estimate.result",
    "export_transitions": "orderlib.export",
    "read_cohort": "orderlib.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'orderlib' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
