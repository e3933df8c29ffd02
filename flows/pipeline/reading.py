"""A cohort's files as events: from the cache, from a Dask cluster or from this process."""

from collections.abc import Iterator
from pathlib import Path

from orderlib.cohort.events import Events
from orderlib.cohort.sources import Source, find_sources
from orderlib.flows.execution.parallel import as_finished, dask_client
from orderlib.flows.execution.terminal import progress, warn
from orderlib.settings import Settings
from orderlib.tasks.reading import Batch, Packed, batch_key, in_batches, read, reading_code
from orderlib.tasks.runtime.failures import EXIT_INPUT, Failure
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.pseudonyms import discreet, real_path


def sources_by_digest(path: Path, settings: Settings) -> dict[str, Source]:
    with discreet(settings):
        return {source.digest(): source for source in find_sources(real_path(path), settings)}


def read_cohort(sources: dict[str, Source], settings: Settings, cache: Cache) -> list[Events]:
    """Each source's events. Only the batches with a new or changed source are read."""
    batches = {batch_key(batch, settings): batch for batch in in_batches(sources)}
    found = {key: cache.get(key) for key in batches}
    unread = {key: batch for key, batch in batches.items() if found[key] is None}
    with progress("Reading") as tally:
        tally.expect(len(sources), reused=len(sources) - sum(map(len, unread.values())))
        for key, packed in _read(unread, settings):
            cache.put(key, packed)
            found[key] = packed
            tally.advance(len(batches[key]))
    return [events for packed in found.values() for events in packed.unpack()]


def _read(batches: dict[str, Batch], settings: Settings) -> Iterator[tuple[str, Packed]]:
    """Without a cluster the batches take turns: polars uses every core, and one file may fill the memory.

    After a worker has refused a file, the rest is read here. That finds the first fault, with the value that
    a worker may not send, or else shows that the workers do not see these files.
    """
    calls = {key: (batch, settings, reading_code()) for key, batch in batches.items()}
    refused = False
    if dask_client():
        try:
            for key, packed in as_finished(read, dict(calls)):
                del calls[key]
                yield key, packed
        except Failure as failure:
            if failure.exit_code != EXIT_INPUT:
                raise
            refused = True
    for key, arguments in calls.items():
        yield key, read(*arguments)
    if refused:
        warn("A Dask worker does not have the cohort's files at the same paths, so they were read here.")
