"""Finds what a path holds, and reads it one source at a time."""

import hashlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import polars as pl

from orderlib.cohort.counts import SkippedFile
from orderlib.cohort.events import Events, Ledger, no_events
from orderlib.cohort.files import formats
from orderlib.cohort.files.datafile import MAX_FILES, DataFile, files_in_zip, files_under
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts import ohio, tables, uom
from orderlib.cohort.layouts.columns import Columns, Layout, names_source
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.phrases import listed

Kind = Literal["ohio", "uom", "table"]
_READERS: dict[Kind, Callable[[DataFile, CohortSettings], Events]] = {
    "ohio": ohio.read_ohio,
    "uom": uom.read_uom,
    "table": tables.read_table,
}
_TABLE_SUFFIXES = (*formats.TEXT_SUFFIXES, *formats.WORKBOOK_SUFFIXES, *formats.PARQUET_SUFFIXES)
_OTHER_DATA_SUFFIXES = (
    ".sav",
    ".dta",
    ".sas7bdat",
    ".xpt",
    ".rds",
    ".feather",
    ".7z",
    ".rar",
    ".tar",
    ".tgz",
)
_UNFINISHED_SUFFIXES = (".part", ".partial", ".crdownload", ".filepart")
_PAPERS = ("readme", "license", "licence", "changelog", "citation", "sha256sums", "md5sums")
_OWN_OUTPUTS = ("gamma.parquet",)
_SPLIT_FOLDERS = {"train", "training", "test", "testing", "val", "valid", "validation", "tuning", "held_out"}
_FORMATS = "OhioT1DM XML, T1D-UOM, MEDS, or tables as CSV, TSV, Excel or Parquet, zipped or not"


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
        parts = [self.kind, *self.notes, *(file.name for file in self.skipped)]
        for file in self.files:
            try:
                parts += [file.name, file.digest()]
            except InputError:  # Reading reports it, or skips it.
                parts += [file.name, "unreadable"]
        return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def find_sources(path: Path, settings: CohortSettings) -> list[Source]:
    """The sources in a file or folder. Only the start of each table is looked at."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the path of a cohort's folder or file.")
    if not (path.is_dir() or path.is_file()):
        raise InputError(f"{path} is a pipe or a device, and is read more than once. Save it as a file.")
    search = _Search(settings, named_directly=not path.is_dir())
    files = search.files(path)
    groups: dict[tuple[Kind, str], list[DataFile]] = defaultdict(list)
    candidates = []
    for file in files:
        if named := uom.stream_and_patient(file):
            groups["uom", named[1]].append(file)
        elif file.suffix == ".xml" or (
            file.suffix not in _TABLE_SUFFIXES and file.head().lstrip().startswith((b"<?xml", b"<patient"))
        ):
            groups["ohio", file.plain.stem.partition("-ws-")[0]].append(file)
        else:
            candidates.append(file)
    if any(kind == "uom" for kind, _ in groups):  # Its sleep and demographic tables are not needed.
        candidates = [file for file in candidates if not file.plain.name.lower().startswith("uom")]
    for file in search.tables(candidates, others_found=bool(groups)):
        groups["table", file.name].append(file)

    if not groups:
        if search.first_fault:
            raise search.first_fault
        held = f" Passed over: {listed(search.passed_over)}." if search.passed_over else ""
        raise InputError(f"{path} holds no patient files.{held} Put a cohort there: {_FORMATS}.")
    sources = [Source(kind, label, tuple(members)) for (kind, label), members in sorted(groups.items())]
    notes = [f"Not read, as no patient data of a known kind: {listed(search.passed_over)}."]
    sources[0] = replace(
        sources[0], notes=tuple(notes[: len(search.passed_over)]), skipped=tuple(search.skipped)
    )
    return sources


def read_source(source: Source, settings: CohortSettings) -> Events:
    """The events in a source's files. An unreadable file raises InputError, unless the settings skip it."""
    ledger, skipped = Ledger(warnings=list(source.notes)), list(source.skipped)
    result, frames = Events("", no_events(), ledger), [no_events()]
    for file in source.files:
        try:
            result = _READERS[source.kind](file, settings)
        except InputError as fault:
            if not settings.skip_unreadable:
                raise
            skipped.append(_skipped(file, fault))
            continue
        ledger.add(result.ledger)
        sheet = pl.col("file").cast(pl.String).fill_null("")
        frames.append(result.table.with_columns(file=(file.name + sheet).cast(pl.Categorical)))
    names = tuple(file.name for file in source.files)
    return replace(
        result, files=names, table=pl.concat(frames, rechunk=True), ledger=ledger, skipped=tuple(skipped)
    )


def _skipped(file: DataFile, fault: InputError) -> SkippedFile:
    return SkippedFile(name=file.name, reason=fault.safe.removeprefix(str(file)).lstrip(":, "))


class _Search:
    """Sorts files into patient data, what may be passed over, and what cannot be read."""

    def __init__(self, settings: CohortSettings, named_directly: bool) -> None:
        self._settings = settings
        self._named_directly = named_directly
        self._columns = Columns(settings)
        self.passed_over: list[str] = []
        self.skipped: list[SkippedFile] = []
        self.first_fault: InputError | None = None

    def _unreadable(self, file: DataFile, fault: InputError) -> None:
        if not self._settings.skip_unreadable:
            raise fault
        self.skipped.append(_skipped(file, fault))
        self.first_fault = self.first_fault or fault

    def files(self, path: Path) -> list[DataFile]:
        """The files that may hold patient data, with zips opened."""
        on_disk = list(islice(files_under(path), MAX_FILES + 1))
        if len(on_disk) > MAX_FILES:
            raise InputError(f"{path} holds more than {MAX_FILES:,} files. Give the cohort's own folder.")
        if self._named_directly and on_disk[0].suffix != ".zip":
            if on_disk[0].suffix in _OTHER_DATA_SUFFIXES:
                raise on_disk[0].error(f"this kind of file is not read. Save the cohort as {_FORMATS}.")
            return on_disk
        files = []
        for file in filter(self._is_wanted, on_disk):
            try:
                files += files_in_zip(file) if file.suffix == ".zip" else [file]
            except InputError as fault:
                self._unreadable(file, fault)
        files = sorted(filter(self._is_wanted, files), key=lambda file: file.name)
        for file in files:
            if file.suffix in _UNFINISHED_SUFFIXES:
                self._unreadable(file, file.error("the file is still being copied. Wait, or remove it."))
        self.passed_over += [file.name for file in files if file.suffix in _OTHER_DATA_SUFFIXES]
        meds_roots = {
            parent.parent for file in files for parent in file.plain.parents if parent.name == "data"
        }
        meds_metadata = {root / "metadata" for root in meds_roots}
        return [
            file
            for file in files
            if file.suffix in (".xml", *_TABLE_SUFFIXES) and meds_metadata.isdisjoint(file.plain.parents)
        ]

    def _is_wanted(self, file: DataFile) -> bool:
        name = file.plain.name.lower()
        spellings = (file.name, *file.name.split("/"))
        ignored = any(
            names_source(each, pattern) for pattern in self._settings.ignore_files for each in spellings
        )
        return not (ignored or name.startswith(_PAPERS) or name in _OWN_OUTPUTS)

    def tables(self, files: list[DataFile], others_found: bool) -> list[DataFile]:
        """The files that hold a table of known layout."""
        known: dict[DataFile, Layout] = {}
        doubtful: list[tuple[DataFile, InputError | None]] = []
        for file in files:
            sheets: list[Sheet] = []
            try:
                sheets = formats.read_sheets(file, self._settings, self._columns.score, preview=True)
                sheet, layout = tables.laid_out(sheets, self._columns)[0]
            except InputError as fault:
                if self._is_side_file(file, sheets):
                    doubtful.append((file, fault))
                else:
                    self._unreadable(file, fault)
                continue
            if _is_own_table(sheet):
                doubtful.append((file, None))
            else:
                known[file] = layout
        if not known and not others_found:
            # With nothing else to read, these must be what the user means.
            own = [file for file, fault in doubtful if fault is None]
            faults = [
                fault for file, fault in doubtful if fault and (self._named_directly or file.suffix != ".txt")
            ]
            if own:
                return own
            self.first_fault = self.first_fault or next(iter(faults), None)
        self.passed_over += [file.name for file, _ in doubtful]
        self._check_names([file for file, layout in known.items() if layout.patient is None])
        return list(known)

    def _is_side_file(self, file: DataFile, sheets: list[Sheet]) -> bool:
        """Notes in a text file, or a table of patients without times, such as their demographics."""
        if file.suffix == ".txt" and not any(self._columns.score(sheet.header) > 1 for sheet in sheets):
            return True
        return bool(sheets) and all(self._lists_patients(sheet) for sheet in sheets)

    def _lists_patients(self, sheet: Sheet) -> bool:
        ids = self._columns.candidates(sheet.header, "patient")
        has_time = self._columns.candidates(sheet.header, "time")
        return (
            bool(ids) and not has_time and sheet.cells.height > 0 and sheet.column(ids[0]).is_unique().all()
        )

    def _check_names(self, files: list[DataFile]) -> None:
        """Where names are the ids, p1/glucose.csv and p2/glucose.csv must not become one patient."""
        folders = defaultdict(set)
        for file in files:
            folders[file.plain.stem].add(file.plain.parent)
        for file in files:
            names = {folder.name.lower() for folder in folders[file.plain.stem]}
            if self._settings.patient_from is None and len(names) > 1 and not names <= _SPLIT_FOLDERS:
                raise file.error(
                    "the table has no patient column, and several folders hold a file of this name. Set "
                    'patient_from = "folder" or patient_from = "file", whichever name is the patient\'s id.'
                )


def _is_own_table(sheet: Sheet) -> bool:
    """Whether `check --hourly` wrote it. Beside its sources, it would count everything twice."""
    return sheet.header[:2] == ("patient", "time") and any(
        name.endswith("_readings") for name in sheet.header
    )
