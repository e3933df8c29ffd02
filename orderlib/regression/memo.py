"""What the jobs on one panel have in common, computed once in each process."""

import threading
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

from orderlib.panel.build import Panel

P = ParamSpec("P")
R = TypeVar("R")


def per_panel(function: Callable[Concatenate[Panel, P], R]) -> Callable[Concatenate[Panel, P], R]:
    """Keep each result for as long as its panel lives. It must not refer to that panel, or be changed."""
    kept: WeakKeyDictionary[Panel, dict[Hashable, R]] = WeakKeyDictionary()
    lock = threading.Lock()  # Two jobs that start together would each hold a copy.

    @wraps(function)
    def remembering(panel: Panel, /, *args: P.args, **kwargs: P.kwargs) -> R:
        with lock:
            results, key = kept.setdefault(panel, {}), (args, *kwargs.items())
            if key not in results:
                results[key] = function(panel, *args, **kwargs)
            return results[key]

    return remembering
