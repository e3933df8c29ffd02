"""Find the sources of a cohort under a path. A source is the smallest set of files that belong together."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from orderlib.cohort.counts import SkippedFile
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.search import FORMATS, Search
from orderlib.cohort.layouts.recognise import Kind, group_files
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.phrases import listed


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
        """Hash the files' content and their names within the cohort, wherever the cohort is stored."""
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
    if not groups and search.left_r_files:
        search = Search(settings, search.named_directly, with_r_files=True)
        groups = group_files(search.files(path), search, settings)
    if not groups:
        if search.first_fault:
            raise search.first_fault
        held = f" Passed over: {listed(search.passed_over)}." if search.passed_over else ""
        raise InputError(f"{path} holds no patient files.{held} Put a cohort there: {FORMATS}.")
    sources = [Source(kind, label, tuple(members)) for (kind, label), members in sorted(groups.items())]
    notes = search.notes
    if search.passed_over:
        notes = [
            f"Not read, as they hold no patient data of a known kind: {listed(search.passed_over)}.",
            *notes,
        ]
    sources[0] = replace(sources[0], notes=tuple(notes), skipped=tuple(search.skipped))
    return sources
