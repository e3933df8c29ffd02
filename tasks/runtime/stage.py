"""How a library call becomes a Prefect task."""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

from prefect import State, Task
from prefect.cache_policies import NO_CACHE

from orderlib.tasks.runtime.failures import Failure, guarded, is_full_disk

P = ParamSpec("P")
R = TypeVar("R")


def stage(
    name: str, run_name: str | None = None, retry_delays: Sequence[float] = (2,)
) -> Callable[[Callable[P, R]], Task[P, R]]:
    """Like `prefect.task`, but Prefect keeps neither the result nor an error's own text.

    The task is tried again after each delay, in seconds, unless its fault is one that would only repeat.
    `run_name` is a format string over the task's arguments.
    """

    def decorate(function: Callable[P, R]) -> Task[P, R]:
        return Task(
            guarded(function),
            name=name,
            task_run_name=run_name or name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(retry_delays),
            retry_delay_seconds=list(retry_delays),
            retry_condition_fn=_may_pass,
        )

    return decorate


class Outage(Failure):
    """A server did not do what was asked of it, and may yet."""


def _may_pass(task: Any, run: Any, state: State[Any]) -> bool:
    """Whether the fault is a server's outage, or a hiccup of a network drive or of memory."""
    failure = state.data
    original = getattr(failure, "original", None)
    if isinstance(original, OSError | MemoryError):
        return not is_full_disk(original)
    return isinstance(failure, Outage)
