"""Wraps a library call as a Prefect task. Outside a flow it stays a call, and Prefect is not imported."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from orderlib.tasks.runtime.failures import Failure, guarded, is_full_disk

if TYPE_CHECKING:
    from prefect import State, Task
    from prefect.context import FlowRunContext

P = ParamSpec("P")
R = TypeVar("R")


@dataclass
class Stage(Generic[P, R]):
    """A function that runs as `task` when a flow calls it."""

    function: Callable[P, R]
    name: str
    run_name: str
    retry_delays: Sequence[float]

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if current_flow() is None:
            return self.function(*args, **kwargs)

        from prefect.utilities.annotations import quote

        # Unquoted, Prefect searches every argument for futures, down to each of thousands of sources.
        task: Callable[..., R] = self.task
        return task(*map(quote, args), **{name: quote(value) for name, value in kwargs.items()})

    @cached_property
    def task(self) -> "Task[P, R]":
        from prefect import Task
        from prefect.cache_policies import NO_CACHE

        return Task(
            self.function,
            name=self.name,
            task_run_name=self.run_name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(self.retry_delays),
            retry_delay_seconds=list(self.retry_delays),
            retry_condition_fn=_may_pass,
        )


def stage(
    name: str, run_name: str | None = None, retry_delays: Sequence[float] = (2,)
) -> Callable[[Callable[P, R]], Stage[P, R]]:
    """Like `prefect.task`, but Prefect keeps neither the result nor an error's own text.

    The task is tried again after each delay, in seconds, unless its fault is one that would only repeat.
    `run_name` is a format string over the task's arguments.
    """

    return lambda function: Stage(guarded(function), name, run_name or name, retry_delays)


def current_flow() -> "FlowRunContext | None":
    if "prefect" not in sys.modules:
        return None

    from prefect.context import FlowRunContext

    return FlowRunContext.get()


class Outage(Failure):
    """A server did not do what was asked of it, and may yet."""


def _may_pass(task: Any, run: Any, state: "State[Any]") -> bool:
    """Tell whether a retry may help: after an outage, or a brief failure of a network drive or memory."""
    failure = state.data
    original = getattr(failure, "original", None)
    if isinstance(original, OSError | MemoryError):
        return not is_full_disk(original)
    return isinstance(failure, Outage)
