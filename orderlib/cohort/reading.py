"""Read sources into events. Every table is read in batches of rows, through `layouts.tables`.

A batch is up to a thousand small files with one header, or one file, or a piece of a large file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from orderlib.cohort.events import Events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.joined import SmallTable
from orderlib.cohort.files.search import as_skipped
from orderlib.cohort.layouts import tables
from orderlib.cohort.layouts.plans import Likeness, Plans
from orderlib.cohort.layouts.recognise import OWN_READERS
from orderlib.cohort.notes import total, warning
from orderlib.cohort.packed import Packed
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.sources import Source
from orderlib.errors import InputError

#: A batch of small files ends at whichever limit it meets first.
_BATCH_BYTES, _BATCH_FILES = 4 << 20, 1_000


def read_packed(sources: Sequence[Source], settings: CohortSettings) -> Packed:
    """All the sources' events. Each batch is packed before the next is read."""
    return Packed.of(read_sources(sources, settings), settings)


def read_sources(sources: Sequence[Source], settings: CohortSettings) -> Iterator[Events]:
    """The events of each batch. A file that cannot be read raises InputError, unless the settings skip it."""
    plans = Plans(settings)
    waiting: dict[Likeness, list[tuple[Source, SmallTable]]] = {}
    size = files = 0
    for source in sources:
        if source.notes or source.skipped:
            yield Events(notes=total(map(warning, source.notes)), skipped=source.skipped)
        if source.kind == "table" and (small := plans.small_table(source.files[0])):
            waiting.setdefault(small[0], []).append((source, small[1]))
            size, files = size + len(small[1].body), files + 1
        else:
            for file in source.files:
                yield from _read_file(source, file, plans)
        if size >= _BATCH_BYTES or files >= _BATCH_FILES or source is sources[-1]:
            for alike in waiting.values():
                yield from _read_small_files(alike, plans)
            waiting, size, files = {}, 0, 0


def _read_small_files(batch: Sequence[tuple[Source, SmallTable]], plans: Plans) -> Iterator[Events]:
    """Read small files as one batch.

    On an error, halve it until the faulty file is alone and can be named.
    """
    if len(batch) == 1:
        yield from _read_file(batch[0][0], batch[0][1].file, plans)
        return
    try:
        events = tables.batch_events([plans.joined_sheet([table for _, table in batch])], plans)
    except InputError:
        yield from _read_small_files(batch[: len(batch) // 2], plans)
        yield from _read_small_files(batch[len(batch) // 2 :], plans)
    else:
        yield events


def _read_file(source: Source, file: DataFile, plans: Plans) -> Iterator[Events]:
    try:
        if reader := OWN_READERS.get(source.kind):
            events = reader(file, plans.settings)
            named = events.table.with_columns(file=pl.lit(file.name, pl.Categorical))
            yield replace(events, table=named, files=(file.name,))
        else:
            yield from tables.file_events(file, plans, source.label if source.kind == "device" else None)
    except InputError as fault:
        if not plans.settings.skip_unreadable:
            raise
        yield Events(files=(file.name,), skipped=(as_skipped(file, fault),))
