"""Many tasks at once, on threads or on Dask, with those that are in the cache left out."""

import os
import pickle
import socket
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

from orderlib.errors import InputError
from orderlib.flows.terminal import progress, tell
from orderlib.tasks.cache import Cache
from orderlib.tasks.environment import LOOPBACK

if TYPE_CHECKING:
    from prefect import Task
    from prefect.task_runners import TaskRunner

R = TypeVar("R")


def cores() -> int:
    """The cores that this process may use, which under a batch system are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_dask(dask: str | None) -> None:
    """Refuse a `--dask` address at which nothing listens. This is quick, and needs no server of ours."""
    if dask in (None, "local"):
        return
    advice = "Give `local`, or the address of a running scheduler, such as tcp://127.0.0.1:8786."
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
    return DaskTaskRunner(
        cluster_kwargs={
            "n_workers": cores(),
            "threads_per_worker": 1,
            "memory_limit": 0,  # Otherwise workers spill patient data to a temporary folder.
            "host": LOOPBACK,
            "dashboard_address": f"{LOOPBACK}:0",
            "worker_dashboard_address": f"{LOOPBACK}:0",
            "silence_logs": "CRITICAL",
        }
    )


def run_cached(
    task: "Task[..., R]",
    calls: Mapping[str, Sequence[object]],
    cache: Cache,
    label: str,
    shared: Sequence[object] = (),
) -> list[R]:
    """Return `task(*shared, *arguments)` for each cache key and its arguments, in the order given.

    Each result is kept as soon as it is there, which is what lets a killed run resume. `shared` is for large
    arguments: they travel to a Dask cluster once, not with every task.
    """
    from prefect.futures import as_completed

    results = {key: cache.get(key) for key in calls}
    missing = [key for key, result in results.items() if result is None]
    with progress(label, len(calls), reused=len(calls) - len(missing)) as advance:
        if missing:
            common = [*map(_sender(), shared)]
            keys = {task.submit(*common, *calls[key]): key for key in missing}
            for future in as_completed(list(keys)):
                results[keys[future]] = future.result()
                cache.put(keys[future], results[keys[future]])
                advance()
    return list(results.values())


def _sender() -> Callable[[object], object]:
    """A function that puts a value where the current flow's tasks can reach it."""
    from prefect.context import FlowRunContext

    context = FlowRunContext.get()
    client = getattr(context and context.task_runner, "client", None)
    if client is None:
        return lambda value: value
    if not client.nthreads():
        tell("Waiting for a worker to join the Dask cluster")

    def send(value: object) -> object:
        # As a task, not by `scatter`: the scheduler can then restore it when its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(pickle.loads, pickle.dumps(value), pure=False)

    return send
