"""Work that can run anywhere, and the runner that does it in this process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, Protocol, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class Data(Protocol):
    """A large input that many jobs share, such as a panel."""

    def digest(self) -> str: ...


class Job(Protocol):
    """A frozen dataclass whose result depends only on its fields and the data.

    A runner may therefore send it to another machine, or keep its result under its `repr`.
    """

    @property
    def label(self) -> str: ...

    def run(self, data: Any) -> Any: ...


class Runner:
    """Runs jobs on threads. The flows' runner adds Prefect's tasks, the cache and Dask."""

    def __init__(self, cores: int = 1) -> None:
        self.cores = cores

    def run(self, data: Data, jobs: Sequence[Job]) -> list[Any]:
        """The jobs' results, in their order."""
        if self.cores == 1 or len(jobs) == 1:
            return [job.run(data) for job in jobs]
        with ThreadPoolExecutor(self.cores) as pool:
            return list(pool.map(lambda job: job.run(data), jobs))

    def call(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run one named stage, which is not worth keeping or sending elsewhere."""
        return function(*args, **kwargs)

    def progress(self, label: str) -> AbstractContextManager[object]:
        """A block whose jobs are shown together under `label`."""
        return nullcontext()
