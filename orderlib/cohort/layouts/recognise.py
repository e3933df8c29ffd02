"""Recognise each file's layout, and group the files that must be read together."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from orderlib.cohort.events import Events
from orderlib.cohort.files.datafile import CHUNK_BYTES, DataFile
from orderlib.cohort.files.health import is_health_export
from orderlib.cohort.files.search import SECOND_SUFFIXES, TABLE_SUFFIXES, Search
from orderlib.cohort.files.sheet import NoTable, Sheet
from orderlib.cohort.layouts import ohio, tables, uom
from orderlib.cohort.layouts.advice import unknown_layout
from orderlib.cohort.layouts.columns import Columns
from orderlib.cohort.layouts.devices import DEVICES
from orderlib.cohort.layouts.persons import SAME_NAME, SPLIT_FOLDERS, export_folder, persons_of
from orderlib.cohort.layouts.plans import Likeness, Plans, Table
from orderlib.cohort.layouts.unused_settings import Header, refuse_unused
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import TableSettings
from orderlib.errors import InputError

Kind = Literal["ohio", "uom", "table", "device"]
#: The layouts that no settings can describe, each with its reader of one file.
OWN_READERS: dict[Kind, Callable[[DataFile, CohortSettings], Events]] = {
    "ohio": ohio.read_ohio,
    "uom": uom.read_uom,
}
#: With this many files, inspecting all is slow, so the first is read in full beforehand to fail early.
_MANY_FILES = 100


def group_files(
    files: list[DataFile], search: Search, settings: CohortSettings
) -> dict[tuple[Kind, str], list[DataFile]]:
    """The files of known layout, by kind and by patient or table. `search` is told of the others."""
    groups: dict[tuple[Kind, str], list[DataFile]] = defaultdict(list)
    candidates = []
    for file in files:
        if named := uom.stream_and_patient(file):
            groups["uom", named[1]].append(file)
        elif _is_ohio(file):
            groups["ohio", file.plain.stem.partition("-ws-")[0]].append(file)
        else:
            candidates.append(file)
    if any(kind == "uom" for kind, _ in groups):  # Its sleep and demographic tables are not needed.
        candidates = [file for file in candidates if not file.plain.name.lower().startswith("uom")]
    found = _Tables(search, settings).among(candidates, others_found=bool(groups))
    persons = persons_of(
        {file: (each.plan.device, each.plan) for file, each in found.items() if each.plan.device}
    )
    for file in found:
        key: tuple[Kind, str] = ("device", persons[file]) if file in persons else ("table", file.name)
        groups[key].append(file)
    return groups


def _is_ohio(file: DataFile) -> bool:
    """Whether the file is XML from no known device.

    The OhioT1DM reader then reports anything wrong with it.
    """
    if file.suffix in TABLE_SUFFIXES or _may_be_in_export(file):
        return False
    try:
        head = file.head()
    except InputError:
        if file.suffix == ".xml":
            return True
        raise
    is_xml = file.suffix == ".xml" or head.lstrip().startswith((b"<?xml", b"<patient"))
    return is_xml and not is_health_export(head)


class _Tables:
    """Tells tables of patient data from notes, lists of patients and this program's own output."""

    def __init__(self, search: Search, settings: CohortSettings) -> None:
        self._search = search
        self._settings = settings
        self._columns = Columns(settings)
        self._plans = Plans(settings)

    def among(self, files: list[DataFile], others_found: bool) -> dict[DataFile, Table]:
        """Find the files with a table of known layout, and map each to that table without its rows."""
        known: dict[DataFile, Table] = {}
        written: dict[DataFile, Table] = {}
        doubtful: list[tuple[DataFile, InputError | None]] = []
        unreadable: dict[DataFile, InputError] = {}
        met: list[tuple[TableSettings | None, Header]] = []
        models: dict[Likeness, Table] = {}
        for file in files:
            if entry := self._plans.ignoring(file):
                met.append((entry, ()))
                continue
            small = self._plans.small_table(file)
            if small and small[0] in models:
                known[file] = models[small[0]]
                continue
            sheets: list[Sheet] = []
            try:
                sheets = self._plans.sheets(file, preview=True)
                met += [(self._plans.for_sheet(sheet).entry, sheet.header) for sheet in sheets]
                found = tables.laid_out(sheets, self._plans)
            except InputError as fault:
                if isinstance(fault, NoTable) or self._is_side_file(file, sheets):
                    doubtful.append((file, fault))
                elif self._settings.skip_unreadable or unreadable or _may_be_in_export(file):
                    unreadable[file] = fault
                else:
                    raise
                continue
            for table in sorted(found, key=lambda each: each.plan.device is None)[:1]:
                bare = replace(table, sheet=replace(table.sheet, cells=table.sheet.cells.clear()))
                (written if _is_own_table(table.sheet) else known)[file] = bare
                if small and bare.is_model and file in known:
                    models[small[0]] = bare
                if len(files) >= _MANY_FILES and len(known) == 1 and file in known:
                    self._try_out(file, bare, met)
        if not others_found and not (
            self._settings.step == "row" or any(each.layout.has_steps for each in known.values())
        ):
            cause = "no column is known to hold the time"
            doubtful += [(file, unknown_layout(each.sheet, cause)) for file, each in known.items()]
            known = {}
        doubtful += [(file, None) for file in written]
        for file in _rest_of_exports(known, list(unreadable)):
            known.pop(file, None)
            unreadable.pop(file, None)
            self._search.passed_over.append(file.name)
        for file, error in unreadable.items():
            self._search.unreadable(file, error)
        if (known or others_found) and not unreadable:
            refuse_unused(self._settings, met)
        if not known and not others_found:
            # With nothing else to read, these must be what the user means.
            faults = [
                fault
                for file, fault in doubtful
                if fault and (self._search.named_directly or file.suffix != ".txt")
            ]
            if written:
                return written
            self._search.first_fault = self._search.first_fault or next(iter(faults), None)
        self._search.passed_over += [file.name for file, _ in doubtful]
        self._check_names(
            [
                file
                for file, each in known.items()
                if each.layout.patient is None and not (each.plan.device or each.layout.waves)
                if not (each.plan.settings.patient_from or each.plan.settings.file_pattern)
            ]
        )
        return known

    def _try_out(self, file: DataFile, table: Table, met: list[tuple[TableSettings | None, Header]]) -> None:
        """Read a small file now to raise its error early, unless other files could change the verdict."""
        may_go_unread = (
            self._settings.skip_unreadable or _may_be_in_export(file) or not table.layout.has_steps
        )
        if may_go_unread or table.plan.device or len(file.head()) >= CHUNK_BYTES:
            return
        try:
            refuse_unused(self._settings, met)
        except InputError:
            return
        list(tables.file_events(file, self._plans))

    def _is_side_file(self, file: DataFile, sheets: list[Sheet]) -> bool:
        """Notes in a text file, or a table of patients without times, such as their demographics."""
        if any(plan.entry or plan.device for plan in map(self._plans.for_sheet, sheets)):
            return False
        may_be_other = file.suffix == ".txt" or (bool(sheets) and file.suffix in SECOND_SUFFIXES)
        if may_be_other and not any(self._columns.score(sheet.header) > 1 for sheet in sheets):
            return True
        return bool(sheets) and all(self._lists_patients(sheet) for sheet in sheets)

    def _lists_patients(self, sheet: Sheet) -> bool:
        ids = self._columns.candidates(sheet.header, "patient")
        has_time = self._columns.candidates(sheet.header, "time")
        return (
            bool(ids) and not has_time and sheet.cells.height > 0 and sheet.column(ids[0]).is_unique().all()
        )

    def _check_names(self, files: list[DataFile]) -> None:
        """Where file names are the ids, refuse p1/glucose.csv and p2/glucose.csv, which would be merged."""
        folders = defaultdict(set)
        for file in files:
            folders[file.plain.stem].add(file.plain.parent)
        for file in files:
            names = {folder.name.lower() for folder in folders[file.plain.stem]}
            if len(names) > 1 and not names <= SPLIT_FOLDERS:
                raise file.error(SAME_NAME)


def _may_be_in_export(file: DataFile) -> bool:
    return any(device.exports_too(file) for device in DEVICES)


def _rest_of_exports(known: dict[DataFile, Table], unreadable: list[DataFile]) -> list[DataFile]:
    """The files that a device exports beside those that are read, such as finger sticks and daily totals."""
    homes = {
        (each.plan.device.name, export_folder(file, each.plan.device))
        for file, each in known.items()
        if each.plan.device
    }
    others = [file for file, each in known.items() if not (each.plan.device or each.plan.entry)]
    return [
        file
        for file in (*others, *unreadable)
        if any(
            (device.name, export_folder(file, device)) in homes
            and device.exports_too(file)
            and not (file in unreadable and device.needs(file))
            for device in DEVICES
        )
    ]


def _is_own_table(sheet: Sheet) -> bool:
    """Whether `check --hourly` wrote this table. Read beside its sources, it would count everything twice."""
    return sheet.header[:2] == ("patient", "time") and any(
        name.endswith("_readings") for name in sheet.header
    )
