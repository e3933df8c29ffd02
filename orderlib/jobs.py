"""Work that can run anywhere, and the runner that does it in this process."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from copy import copy
from functools import partial
from typing import Any, ParamSpec, Protocol, Self, TypeVar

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
        self._pool = ThreadPoolExecutor(cores)  # Its threads start when needed, and end with the runner.

    def run(self, data: Data, jobs: Sequence[Job]) -> list[Any]:
        """The jobs' results, in their order."""
        if self.cores == 1:
            return [job.run(data) for job in jobs]
        return list(self._pool.map(lambda job: job.run(data), jobs))

    def on_one_core(self) -> Self:
        alone = copy(self)
        alone.cores = 1
        return alone

    @contextmanager
    def aside(self, work: Callable[["Runner"], R]) -> Iterator[Callable[[], R]]:
        """Do `work` beside the block, on the same cores. The block gets a function that awaits its result.

        On one core, the work is done when its result is asked for. If the block fails, the work is given up.
        """
        if self.cores == 1:
            yield partial(work, self)
            return
        side = _Aside(self, work)
        try:
            yield side.outcome.result
        except Exception:  # An interrupt does not wait for the jobs that are under way.
            side.wanted = False
            side.outcome.exception()
            raise
        finally:
            side.wanted = False

    def call(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run one named stage, which is not worth keeping or sending elsewhere."""
        return function(*args, **kwargs)

    def progress(self, label: str) -> AbstractContextManager[object]:
        """A block whose jobs are shown together under `label`."""
        return nullcontext()

    def tell(self, text: str) -> None:
        """Say something that cannot wait for the result."""
        logging.getLogger("orderlib").warning(text)


class _Aside(Runner):
    """Work in a thread of its own, whose jobs go to another runner. It counts on no spare core."""

    def __init__(self, runner: Runner, work: Callable[[Runner], Any]) -> None:
        super().__init__()
        self._runner, self.wanted, self.outcome = runner, True, Future[Any]()
        # The context tells Prefect which flow the jobs belong to.
        threading.Thread(target=copy_context().run, args=(self._do, work), daemon=True).start()

    def _do(self, work: Callable[[Runner], Any]) -> None:
        try:
            self.outcome.set_result(work(self))
        except BaseException as error:
            self.outcome.set_exception(error)

    def run(self, data: Data, jobs: Sequence[Job]) -> list[Any]:
        if not self.wanted:
            raise CancelledError
        return self._runner.run(data, jobs)
