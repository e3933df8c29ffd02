"""From files to events, a batch of sources at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate

import polars as pl

from orderlib.cohort.events import Events, no_events
from orderlib.cohort.reading import read_sources
from orderlib.cohort.sources import Source
from orderlib.errors import InputError
from orderlib.record.pseudonyms import discreet
from orderlib.settings import Settings
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.digests import code_digest, digest, require_same_code

#: Sources, by the digest that their content had when they were found.
Batch = dict[str, Source]

#: In a cohort of up to this many sources, each is a batch of its own.
FEW_SOURCES = 24
BATCH_BYTES = 4_000_000


@dataclass(frozen=True, eq=False)
class Packed:
    """A batch's events with one table for all, which is far quicker to pickle than a table for each."""

    table: pl.DataFrame
    heights: tuple[int, ...]
    emptied: tuple[Events, ...]

    @classmethod
    def of(cls, events: Sequence[Events]) -> "Packed":
        tables, empty = [each.table for each in events], no_events()
        return cls(
            pl.concat(tables, rechunk=True),
            tuple(table.height for table in tables),
            tuple(replace(each, table=empty) for each in events),
        )

    def unpack(self) -> Iterator[Events]:
        for events, height, end in zip(self.emptied, self.heights, accumulate(self.heights), strict=True):
            yield replace(events, table=self.table.slice(end - height, height))


def in_batches(sources: dict[str, Source]) -> Iterator[Batch]:
    """The sources in their order, in batches of `BATCH_BYTES` on average.

    Whether a source ends its batch is drawn from its own digest and size. So a new or changed file leaves
    the other batches as they were, and they are found in the cache.
    """
    sharers = Counter(file.path for source in sources.values() for file in source.files)  # As in a zip.
    batch: Batch = {}
    for source_digest, source in sources.items():
        batch[source_digest] = source
        size = 0.0
        with suppress(OSError):  # Reading reports it.
            size = sum(file.path.stat().st_size / sharers[file.path] for file in source.files)
        if len(sources) <= FEW_SOURCES or int(source_digest, 16) % BATCH_BYTES < size:
            yield batch
            batch = {}
    if batch:
        yield batch


def reading_code() -> str:
    return code_digest("orderlib.cohort")


def batch_key(batch: Batch, settings: Settings) -> str:
    reading = settings.cohort_settings() | {"step": settings.reading_step}
    return digest("read batch", reading_code(), list(batch), reading)


@stage("read")
def read(batch: Batch, settings: Settings, code: str) -> Packed:
    """`code` is the caller's `reading_code()`, under which the result will be kept."""
    require_same_code(code, reading_code())
    with discreet(settings):
        events = list(read_sources(list(batch.values()), settings))
        for source_digest, source in batch.items():
            # Otherwise the new content would be kept under the digest of the old.
            if source.digest() != source_digest:
                raise InputError(f"{source.label} changed while it was read. Run again once it is complete.")
    return Packed.of(events)
