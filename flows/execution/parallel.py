"""Many tasks at once, on threads or on Dask, with those that are in the cache left out."""

import os
import pickle
import socket
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar
from urllib.parse import urlsplit
from weakref import WeakSet

from orderlib.errors import InputError
from orderlib.flows.execution.terminal import Tally, tell
from orderlib.tasks.runtime.redaction import without_password
from orderlib.tasks.runtime.stage import Stage, current_flow
from orderlib.tasks.workspace.cache import Cache

if TYPE_CHECKING:
    from distributed import Client
    from prefect.futures import PrefectFuture
    from prefect.task_runners import TaskRunner

R = TypeVar("R")
Pending: TypeAlias = "PrefectFuture[R] | Future[R]"

TASKS_PER_THREAD = 3
#: Prefect serialises the flow's context for each task on Dask, which fails if two threads do it at once.
_submitting = threading.Lock()


def cores() -> int:
    """The cores that this process may use, which under a batch system are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """How many tasks can run at once: the threads of the flow's Dask cluster, or else this process's."""
    client = dask_client()
    return max(1, sum(client.nthreads().values())) if client else cores()


def check_dask(dask: str | None) -> None:
    """Refuse a `--dask` address at which nothing listens. This is quick, and needs no server of ours."""
    if dask in (None, "local"):
        return
    advice = "Give `local`, or the address of a running scheduler, such as tcp://127.0.0.1:8786."
    if without_password(dask) != dask or "@" in dask:
        raise InputError(
            "--dask takes no login, password or token: Dask would not use them. "
            f"{advice} For a tls:// address, name the keys in Dask's configuration."
        )
    try:
        address = urlsplit(dask if "://" in dask else f"tcp://{dask}")
        if not address.hostname or address.port is None:
            raise ValueError("no host and port")
    except ValueError as error:
        raise InputError(f"--dask {dask} is not an address. {advice}") from error
    try:
        socket.create_connection((address.hostname, address.port), timeout=10).close()
    except OSError as error:
        raise InputError(f"No Dask scheduler answers at {dask}: {error}. {advice}") from error


def task_runner(dask: str | None) -> "TaskRunner[Any]":
    """Threads for None, a cluster on this machine for "local", or else the cluster at that address."""
    if dask is None:
        from prefect.task_runners import ThreadPoolTaskRunner

        return ThreadPoolTaskRunner(max_workers=cores())

    from prefect_dask import DaskTaskRunner

    if dask != "local":
        return DaskTaskRunner(address=dask)

    from orderlib.flows.execution.local_cluster import private_cluster

    return DaskTaskRunner(cluster_class=private_cluster, cluster_kwargs={"n_workers": cores()})


@dataclass
class Shared:
    """A large argument. It travels to a Dask cluster once, when a task first needs it."""

    value: object

    @cached_property
    def argument(self) -> object:
        client = dask_client()
        return _send(client, self.value) if client else self.value


def run_cached(
    stage: Stage[..., R],
    calls: Mapping[str, Sequence[object]],
    cache: Cache,
    tally: Tally,
    shared: Sequence[Shared] = (),
) -> list[R]:
    """Return `stage(*shared, *arguments)` for each cache key and its arguments, in the order given.

    Each result is kept as soon as it is there, which is what lets a killed run resume.
    """
    results = {key: cache.get(key) for key in calls}
    missing = {key: calls[key] for key, result in results.items() if result is None}
    tally.expect(len(calls), reused=len(calls) - len(missing))
    for key, result in as_finished(stage, missing, shared):
        cache.put(key, result)
        results[key] = result
        tally.advance()
    return list(results.values())


def as_finished(
    stage: Stage[..., R], calls: Mapping[str, Sequence[object]], shared: Sequence[Shared] = ()
) -> Iterator[tuple[str, R]]:
    """Submit a few tasks per thread at a time. Submitting hundreds first would keep early results waiting."""
    if not calls:
        return
    client = dask_client()
    if client and not client.nthreads():
        tell("Waiting for a worker to join the Dask cluster")
    waiting = deque(calls)
    running: dict[Pending[R], str] = {}
    finished: SimpleQueue[Pending[R]] = SimpleQueue()
    with _submitter(stage) as submit:
        while waiting or running:
            threads = max(cores(), workers())
            while waiting and len(running) < TASKS_PER_THREAD * threads:
                key = waiting.popleft()
                with _submitting:
                    future = submit(*(each.argument for each in shared), *calls[key])
                running[future] = key
                future.add_done_callback(finished.put)
            future = finished.get()
            yield running.pop(future), future.result()


def dask_client() -> "Client | None":
    flow = current_flow()
    return getattr(flow and flow.task_runner, "client", None)


@contextmanager
def _submitter(stage: Stage[..., R]) -> Iterator[Callable[..., "Pending[R]"]]:
    """What starts one call: the flow's task runner or, outside a flow, plain threads."""
    if current_flow():
        yield stage.task.submit
        return
    started = WeakSet[Future[R]]()

    def submit(*arguments: object) -> Future[R]:
        started.add(future := _threads().submit(stage.function, *arguments))
        return future

    try:
        yield submit
    finally:
        for future in list(started):
            future.cancel()


@lru_cache(maxsize=1)
def _threads() -> ThreadPoolExecutor:
    """One pool, so that work that goes on side by side takes turns on the cores."""
    return ThreadPoolExecutor(cores())


def _send(client: "Client", value: object) -> object:
    """As a task, not by `scatter`: the scheduler can then restore the value when its worker dies."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, pickle.dumps(value), pure=False)
