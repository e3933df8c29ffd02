"""The runner of the commands: cached work, as Prefect's tasks within a flow and on threads outside one."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from orderlib.analysis.pipeline import CohortRunner
from orderlib.cohort.packed import Packed
from orderlib.cohort.pipeline import RunJobs
from orderlib.cohort.sources import Source
from orderlib.errors import InputError
from orderlib.flows.execution.parallel import Shared, as_finished, dask_client, run_cached, workers
from orderlib.flows.execution.terminal import progress, tell, warn
from orderlib.jobs import Data, Job
from orderlib.settings import Settings
from orderlib.tasks.jobs import fit, job_code, job_key
from orderlib.tasks.reading import batch_key, in_batches, read, reading_code, resample
from orderlib.tasks.runtime.failures import EXIT_INPUT, Failure
from orderlib.tasks.runtime.stage import Stage, stage
from orderlib.tasks.tracking.patients import checksums
from orderlib.tasks.workspace.cache import Cache

P = ParamSpec("P")
R = TypeVar("R")


class CachedRunner(CohortRunner):
    """All jobs on the same data share one copy of it."""

    def __init__(self, cache: Cache) -> None:
        super().__init__(workers())
        self._cache = cache
        self._shared: dict[str, Shared] = {}
        #: Of each person's events, as they were last read.
        self.checksums: Counter[str] = Counter()

    @contextmanager
    def progress(self, label: str) -> Iterator[None]:
        with progress(label) as self._tally:
            yield

    def tell(self, text: str) -> None:
        tell(text)

    def run(self, data: Data, jobs: Sequence[Job]) -> list[Any]:
        digest = data.digest()
        calls = {job_key(digest, job): (job, job_code(job)) for job in jobs}
        with _refusals():
            return run_cached(
                fit, calls, self._cache, self._tally, [self._shared.setdefault(digest, Shared(data))]
            )

    def call(self, name: str, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R:
        with _refusals():
            return stage(name)(function)(*args, **kwargs)

    def read(self, sources: dict[str, Source], settings: Settings) -> Packed:
        """Only the batches with a new or changed source are read."""
        batches = {batch_key(batch, settings): batch for batch in in_batches(sources)}
        found = {key: self._cache.get(key) for key in batches}
        unread = {key: batch for key, batch in batches.items() if found[key] is None}
        with progress("Reading") as tally, _refusals():
            tally.expect(len(sources), reused=len(sources) - sum(map(len, unread.values())))
            calls = {key: (batch, settings, reading_code()) for key, batch in unread.items()}
            for key, packed in _in_turn_or_on_dask(read, calls):
                self._cache.put(key, packed)
                found[key] = packed
                tally.advance(len(batches[key]))
        events = Packed.total(list(found.values()))
        self.checksums = Counter()
        for table in events.tables():
            self.checksums.update(checksums(table))
        return events

    def resampler(self, settings: Settings) -> RunJobs:
        def run(label: str, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
            calls = {str(number): (job, settings, reading_code()) for number, job in enumerate(jobs)}
            found = {}
            with progress(label) as tally, _refusals():
                tally.expect(len(calls))
                for key, result in _in_turn_or_on_dask(resample, calls):
                    found[key] = result
                    tally.advance()
            return [found[key] for key in calls]

        return run


@contextmanager
def _refusals() -> Iterator[None]:
    """Give the library back its own error, which a task had to hide from Prefect."""
    try:
        yield
    except Failure as failure:
        if isinstance(failure.original, InputError):
            raise failure.original from None
        raise


def _in_turn_or_on_dask(
    task: Stage[..., R], calls: Mapping[str, Sequence[object]]
) -> Iterator[tuple[str, R]]:
    """Without a cluster the calls take turns: polars uses every core, and each call needs much memory.

    After a worker has refused some input, the rest is done here. That finds the first fault, with the value
    that a worker may not send, or else shows that the workers do not see the cohort's files.
    """
    waiting, refused = dict(calls), False
    if dask_client():
        try:
            for key, result in as_finished(task, calls):
                del waiting[key]
                yield key, result
        except Failure as failure:
            if failure.exit_code != EXIT_INPUT:
                raise
            refused = True
    for key, arguments in waiting.items():
        yield key, task(*arguments)
    if refused:
        warn("A Dask worker does not have the cohort's files at the same paths, so they were read here.")
