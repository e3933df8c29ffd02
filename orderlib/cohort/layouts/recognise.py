"""Which layout each file has, and which files are read together."""

from collections import defaultdict
from collections.abc import Callable
from typing import Literal

from orderlib.cohort.events import Events
from orderlib.cohort.files import formats
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.search import TABLE_SUFFIXES, Search
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts import ohio, tables, uom
from orderlib.cohort.layouts.columns import Columns, Layout
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError

Kind = Literal["ohio", "uom", "table"]
READERS: dict[Kind, Callable[[DataFile, CohortSettings], Events]] = {
    "ohio": ohio.read_ohio,
    "uom": uom.read_uom,
    "table": tables.read_table,
}
_SPLIT_FOLDERS = {"train", "training", "test", "testing", "val", "valid", "validation", "tuning", "held_out"}


def group_files(
    files: list[DataFile], search: Search, settings: CohortSettings
) -> dict[tuple[Kind, str], list[DataFile]]:
    """The files of known layout, by kind and by patient or table. `search` is told of the others."""
    groups: dict[tuple[Kind, str], list[DataFile]] = defaultdict(list)
    candidates = []
    for file in files:
        if named := uom.stream_and_patient(file):
            groups["uom", named[1]].append(file)
        elif file.suffix == ".xml" or (
            file.suffix not in TABLE_SUFFIXES and file.head().lstrip().startswith((b"<?xml", b"<patient"))
        ):
            groups["ohio", file.plain.stem.partition("-ws-")[0]].append(file)
        else:
            candidates.append(file)
    if any(kind == "uom" for kind, _ in groups):  # Its sleep and demographic tables are not needed.
        candidates = [file for file in candidates if not file.plain.name.lower().startswith("uom")]
    for file in _Tables(search, settings).among(candidates, others_found=bool(groups)):
        groups["table", file.name].append(file)

    return groups


class _Tables:
    """Tells tables of patient data from notes, lists of patients and this program's own output."""

    def __init__(self, search: Search, settings: CohortSettings) -> None:
        self._search = search
        self._settings = settings
        self._columns = Columns(settings)

    def among(self, files: list[DataFile], others_found: bool) -> list[DataFile]:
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
                    self._search.unreadable(file, fault)
                continue
            if _is_own_table(sheet):
                doubtful.append((file, None))
            else:
                known[file] = layout
        if not known and not others_found:
            # With nothing else to read, these must be what the user means.
            own = [file for file, fault in doubtful if fault is None]
            faults = [
                fault
                for file, fault in doubtful
                if fault and (self._search.named_directly or file.suffix != ".txt")
            ]
            if own:
                return own
            self._search.first_fault = self._search.first_fault or next(iter(faults), None)
        self._search.passed_over += [file.name for file, _ in doubtful]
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
