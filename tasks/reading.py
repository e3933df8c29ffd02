"""Tasks that read files into events, in batches, and resample the events, in groups of patients."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

from orderlib.cohort.packed import Packed
from orderlib.cohort.reading import read_packed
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
    """Read a batch. `code` is the caller's `reading_code()`, under which the result will be cached."""
    require_same_code(code, reading_code())
    with discreet(settings):
        packed = read_packed(list(batch.values()), settings)
        for source_digest, source in batch.items():
            # Otherwise the new content would be kept under the digest of the old.
            if source.digest() != source_digest:
                raise InputError(f"{source.label} changed while it was read. Run again once it is complete.")
    return packed


@stage("resample")
def resample(job: Callable[[], object], settings: Settings, code: str) -> object:
    """One stage of resampling, for one group of patients."""
    require_same_code(code, reading_code())
    with discreet(settings):
        return job()
