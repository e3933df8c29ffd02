"""Finds what a path holds, and reads it into events, source by source."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from orderlib.cohort.counts import SkippedFile
from orderlib.cohort.events import Events, Ledger, no_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.joined import SmallTable
from orderlib.cohort.files.search import FORMATS, Search, as_skipped
from orderlib.cohort.layouts.plans import Likeness, Plans, Table
from orderlib.cohort.layouts.recognise import Kind, group_files, read_file
from orderlib.cohort.layouts.together import model_of, read_together
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.phrases import listed

#: How much is read together.
_BATCH_BYTES, _BATCH_FILES = 4 << 20, 1_000


@dataclass(frozen=True)
class Source:
    """The smallest set of files that is read together: one patient's, or one table."""

    kind: Kind
    label: str
    files: tuple[DataFile, ...]
    #: What was passed over while the cohort was searched.
    notes: tuple[str, ...] = ()
    skipped: tuple[SkippedFile, ...] = ()

    def digest(self) -> str:
        """Changes with the files' content and their names within the cohort, wherever the cohort lies."""
        # Only a device's export takes its patient from the label, which can lie outside the files' names.
        label = [self.label] if self.kind == "device" else []
        parts = [self.kind, *label, *self.notes, *(file.name for file in self.skipped)]
        for file in self.files:
            try:
                parts += [file.name, file.digest()]
            except InputError:  # Reading reports it, or skips it.
                parts += [file.name, "unreadable"]
        return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def files_digest(digests: Iterable[str]) -> str:
    """What a run stores as `data_digest`, from its sources' digests."""
    return hashlib.sha256(json.dumps([sorted(set(digests))]).encode()).hexdigest()


def find_sources(path: Path, settings: CohortSettings) -> list[Source]:
    """The sources in a file or folder. Only the start of each table is looked at."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the path of a cohort's folder or file.")
    if not (path.is_dir() or path.is_file()):
        raise InputError(f"{path} is a pipe or a device, and is read more than once. Save it as a file.")
    search = Search(settings, named_directly=not path.is_dir())
    groups = group_files(search.files(path), search, settings)
    if not groups:
        if search.first_fault:
            raise search.first_fault
        held = f" Passed over: {listed(search.passed_over)}." if search.passed_over else ""
        raise InputError(f"{path} holds no patient files.{held} Put a cohort there: {FORMATS}.")
    sources = [Source(kind, label, tuple(members)) for (kind, label), members in sorted(groups.items())]
    notes = search.notes
    if search.passed_over:
        notes = [f"Not read, as no patient data of a known kind: {listed(search.passed_over)}.", *notes]
    sources[0] = replace(sources[0], notes=tuple(notes), skipped=tuple(search.skipped))
    return sources


def read_sources(sources: Sequence[Source], settings: CohortSettings) -> Iterator[Events]:
    """Each source's events, in order and as `read_source` gives them. Small tables are read together."""
    plans = Plans(settings)
    models: dict[Likeness, Table | None] = {}
    waiting: list[Source] = []
    alike: dict[Likeness, dict[int, SmallTable]] = defaultdict(dict)
    size = 0
    for number, source in enumerate(sources):
        # The first is read alone, so that a fault which all share shows at once.
        may_join = number > 0 and source.kind == "table" and not (source.notes or source.skipped)
        if may_join and (small := plans.small_table(source.files[0])):
            alike[small[0]][len(waiting)] = small[1]
            size += len(small[1].body)
        waiting.append(source)
        if alike and size < _BATCH_BYTES and len(waiting) < _BATCH_FILES and number + 1 < len(sources):
            continue
        found: dict[int, Events | None] = {}
        for likeness, tables in alike.items():
            if len(tables) > 1 and likeness not in models:
                models[likeness] = model_of(next(iter(tables.values())).file, plans)
            if model := models.get(likeness):
                found.update(zip(tables, read_together(list(tables.values()), model, settings), strict=True))
        for at, each in enumerate(waiting):
            yield found.get(at) or read_source(each, settings)
        waiting, alike, size = [], defaultdict(dict), 0


def read_source(source: Source, settings: CohortSettings) -> Events:
    """The events in a source's files. An unreadable file raises InputError, unless the settings skip it."""
    ledger, skipped = Ledger(warnings=list(source.notes)), list(source.skipped)
    result, frames = Events("", no_events(), ledger), [no_events()]
    for file in source.files:
        try:
            result = read_file(source.kind, source.label, file, settings)
        except InputError as fault:
            if not settings.skip_unreadable:
                raise
            skipped.append(as_skipped(file, fault))
            continue
        ledger.add(result.ledger)
        sheet = pl.col("file").cast(pl.String).fill_null("")
        frames.append(result.table.with_columns(file=(file.name + sheet).cast(pl.Categorical)))
    names = tuple(file.name for file in source.files)
    return replace(
        result, files=names, table=pl.concat(frames, rechunk=True), ledger=ledger, skipped=tuple(skipped)
    )
