"""Which files under a path may hold patient data, going by their names."""

from itertools import islice
from pathlib import Path

from orderlib.cohort.counts import SkippedFile
from orderlib.cohort.files import formats
from orderlib.cohort.files.datafile import MAX_FILES, DataFile, files_in_zip, files_under
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import names_source
from orderlib.errors import InputError

TABLE_SUFFIXES = (
    *formats.TEXT_SUFFIXES,
    *formats.JSON_SUFFIXES,
    *formats.WORKBOOK_SUFFIXES,
    *formats.PARQUET_SUFFIXES,
)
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
FORMATS = "OhioT1DM XML, T1D-UOM, MEDS, or tables as CSV, TSV, Excel or Parquet, zipped or not"


def as_skipped(file: DataFile, fault: InputError) -> SkippedFile:
    return SkippedFile(name=file.name, reason=fault.safe.removeprefix(str(file)).lstrip(":, "))


class Search:
    """Sorts files into patient data, what may be passed over, and what cannot be read."""

    def __init__(self, settings: CohortSettings, named_directly: bool) -> None:
        self._settings = settings
        self.named_directly = named_directly
        self.passed_over: list[str] = []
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
        self.passed_over += [file.name for file in files if file.suffix in _OTHER_DATA_SUFFIXES]
        meds_roots = {
            parent.parent for file in files for parent in file.plain.parents if parent.name == "data"
        }
        meds_metadata = {root / "metadata" for root in meds_roots}
        return [
            file
            for file in files
            if file.suffix in (".xml", *TABLE_SUFFIXES) and meds_metadata.isdisjoint(file.plain.parents)
        ]

    def _is_wanted(self, file: DataFile) -> bool:
        name = file.plain.name.lower()
        spellings = (file.name, *file.name.split("/"))
        ignored = any(
            names_source(each, pattern) for pattern in self._settings.ignore_files for each in spellings
        )
        return not (ignored or name.startswith(_PAPERS) or name in _OWN_OUTPUTS)
