"""Find the files under a path that may hold patient data, judging by their names."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from orderlib.cohort.counts import SkippedFile
from orderlib.cohort.files import formats
from orderlib.cohort.files.datafile import MAX_FILES, DataFile, files_in_zip, files_under
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import names_source
from orderlib.errors import InputError
from orderlib.phrases import listed

#: Beside another table of the same name, a file of these kinds is taken for a copy of that table.
SECOND_SUFFIXES = (*formats.JSON_SUFFIXES, *formats.STATISTICAL_SUFFIXES, *formats.R_SUFFIXES, ".psv")
TABLE_SUFFIXES = (
    *formats.TEXT_SUFFIXES,
    *formats.WORKBOOK_SUFFIXES,
    *formats.PARQUET_SUFFIXES,
    *SECOND_SUFFIXES,
)
_OTHER_DATA_SUFFIXES = (
    *(".mat", ".npy", ".npz", ".pkl", ".pickle", ".h5", ".hdf5", ".edf", ".fit"),
    *(".feather", ".arrow", ".avro", ".orc", ".db", ".sqlite", ".duckdb", ".mdb", ".accdb", ".dbf"),
    *(".numbers", ".sas7bcat", ".7z", ".rar", ".tar", ".tgz", ".bz2", ".xz", ".zst"),
)
#: Read only when they are named directly.
_UNCERTAIN_SUFFIXES = (".dat", ".data", ".asc", ".xlsb")
_UNFINISHED_SUFFIXES = (".part", ".partial", ".crdownload", ".filepart")
_PAPERS = ("readme", "license", "licence", "changelog", "citation", "sha256sums", "md5sums")
_OWN_OUTPUTS = ("gamma.parquet", "result.json")
_MEDS_METADATA = (("metadata", "dataset.json"), ("metadata", "codes.parquet"))
FORMATS = (
    "OhioT1DM XML, T1D-UOM, MEDS, or tables as CSV, Excel, Parquet, JSON, R, Stata, SAS or SPSS, "
    "zipped or not"
)


def as_skipped(file: DataFile, fault: InputError) -> SkippedFile:
    return SkippedFile(name=file.name, reason=fault.safe.removeprefix(str(file)).lstrip(":, "))


def _is_named(file: DataFile, patterns: Sequence[str], *more: str) -> bool:
    spellings = (file.name, *file.name.split("/"), *more)
    return any(names_source(each, pattern) for pattern in patterns for each in spellings)


class Search:
    """Sorts files into patient data, what may be passed over, and what cannot be read."""

    def __init__(self, settings: CohortSettings, named_directly: bool, with_r_files: bool = False) -> None:
        self._settings = settings
        self._with_r_files = with_r_files
        #: Whether a search `with_r_files` would find more.
        self.left_r_files = False
        self.named_directly = named_directly
        self.passed_over: list[str] = []
        self.notes: list[str] = []
        self.skipped: list[SkippedFile] = []
        self.first_fault: InputError | None = None

    def unreadable(self, file: DataFile, fault: InputError) -> None:
        if not self._settings.skip_unreadable:
            raise fault
        self.skipped.append(as_skipped(file, fault))
        self.first_fault = self.first_fault or fault

    def files(self, path: Path) -> list[DataFile]:
        """The files that may hold patient data, with zips opened."""
        on_disk = list(islice(files_under(path), MAX_FILES + 1))
        if len(on_disk) > MAX_FILES:
            raise InputError(f"{path} holds more than {MAX_FILES:,} files. Give the cohort's own folder.")
        if self.named_directly and on_disk[0].suffix != ".zip":
            if on_disk[0].suffix in _OTHER_DATA_SUFFIXES:
                raise on_disk[0].error(f"this kind of file is not read. Save the cohort as {FORMATS}.")
            return on_disk
        files = []
        for file in filter(self._is_wanted, on_disk):
            try:
                files += files_in_zip(file) if file.suffix == ".zip" else [file]
            except InputError as fault:
                self.unreadable(file, fault)
        files = sorted(filter(self._is_wanted, files), key=lambda file: file.name)
        for file in files:
            if file.suffix in _UNFINISHED_SUFFIXES:
                self.unreadable(file, file.error("the file is still being copied. Wait, or remove it."))
        files = self._without_meds_extras(files)
        unread = (*_OTHER_DATA_SUFFIXES, *_UNCERTAIN_SUFFIXES)
        self.passed_over += [file.name for file in files if file.suffix in unread]
        files = [file for file in files if file.suffix in (".xml", *TABLE_SUFFIXES)]
        return self._without_second_copies(files if self._with_r_files else self._without_r_files(files))

    def _without_r_files(self, files: list[DataFile]) -> list[DataFile]:
        """Leave out R files that no setting names.

        Beside other files, they are mostly copies from an analysis.
        """
        named = [pattern for entry in self._settings.tables for pattern in entry.file]
        left = {
            file.name
            for file in files
            if file.suffix in formats.R_SUFFIXES and not _is_named(file, named, file.plain.stem)
        }
        if left:
            self.left_r_files = True
            self.notes.append(
                f"Not read, as R's files may hold copies of the other tables: {listed(sorted(left))}. "
                "To read one too, name it as the file of an entry in [[tables]]."
            )
        return [file for file in files if file.name not in left]

    def _without_meds_extras(self, files: list[DataFile]) -> list[DataFile]:
        """Leave out the metadata and task labels of MEDS, which keeps its events under data/ alone."""
        extras, strict = set(), set()
        described = {file.plain.parent.parent for file in files if file.plain.parts[-2:] in _MEDS_METADATA}
        for file in files:
            for root in (parent.parent for parent in file.plain.parents if parent.name == "data"):
                extras.add(root / "metadata")
                if file.suffix in formats.PARQUET_SUFFIXES:
                    strict |= {root} & described or {root / "tasks", root / "labels"}
        kept: list[DataFile] = []
        outside: list[DataFile] = []
        for file in files:
            parents = set(file.plain.parents)
            if parents.isdisjoint(extras):
                is_outside = any(root / "data" not in parents for root in parents & strict)
                (outside if is_outside else kept).append(file)
        if names := [file.name for file in outside if file.suffix in TABLE_SUFFIXES]:
            self.notes.append(f"Not read, as MEDS keeps its events under data/ only: {listed(names)}.")
        return kept

    def _without_second_copies(self, files: list[DataFile]) -> list[DataFile]:
        """Keep one copy of a table that comes in several formats, such as trial.csv and trial.dta."""
        taken = {
            file.plain.with_suffix("") for file in files if file.suffix not in (*SECOND_SUFFIXES, ".txt")
        }
        copies = set()
        for file in sorted(files, key=lambda file: file.suffix in formats.JSON_SUFFIXES):
            if file.suffix in SECOND_SUFFIXES:
                if file.plain.with_suffix("") in taken:
                    copies.add(file.name)
                taken.add(file.plain.with_suffix(""))
        if copies:
            self.notes.append(
                f"Not read, as the same name was read in another format: {listed(sorted(copies))}. "
                "Rename any that holds other data."
            )
        return [file for file in files if file.name not in copies]

    def _is_wanted(self, file: DataFile) -> bool:
        name = file.plain.name.lower()
        ignored = _is_named(file, self._settings.ignore_files)
        return not (ignored or name.startswith(_PAPERS) or name in _OWN_OUTPUTS)
