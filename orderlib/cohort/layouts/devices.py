"""Describe the exports of diabetes devices. Each file in descriptions/ covers one, as `[[tables]]` would.

The classes here add the few keys that only a description may use. The descriptions follow public parsers
and notes, and none has been tested on a real export.
"""

import re
import tomllib
import unicodedata
from importlib.resources import files
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, field_validator

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.table_settings import SourceSettings, TableSettings, as_sources
from orderlib.cohort.variables import names_source


class DescribedSource(SourceSettings):
    """Where a variable's values stand in an export."""

    #: The value is this pattern's first group in the cell.
    pattern: str | None = None
    #: Read only the rows that hold this column's commonest value.
    keep_commonest: str | None = None
    #: Read only the cells that are among its `words`.
    only_words: bool = False
    #: The columns of a total that may include this value, and of the percentage that its other part makes up.
    #: Where the total includes the value, the value is not read.
    unless_within: tuple[str, str] | None = None
    #: Some apps give a duration in milliseconds, which can be told from its size.
    long_durations_in_ms: bool = False
    #: The values are amounts, though the variable is a rate.
    doses: bool = False
    #: How a warning should describe the values in its column that no variable reads.
    if_unread: str | None = None


class ShapedColumn(BaseModel):
    """A column of a header in any language, known by patterns for its name (`like`) and cells (`holds`)."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    #: What the description calls it.
    name: str | None = None
    like: str = ""
    holds: str | None = None
    #: Where it stands: right after the previous column, somewhere after it, or anywhere and optionally.
    place: Literal["next", "later", "any"] = "next"

    def fits(self, label: str) -> bool:
        plain = unicodedata.normalize("NFKC", label[:200])
        return bool(plain) and re.search(self.like, plain, re.IGNORECASE) is not None


class DescribedTable(TableSettings):
    """One table of an export. The first column of `header` holds the time, unless it names another."""

    variables: dict[str, Annotated[tuple[DescribedSource, ...], BeforeValidator(as_sources)]]  # type: ignore[assignment]
    #: The forms that its header has in other languages, and the names of the files that may have them.
    shapes: tuple[tuple[ShapedColumn, ...], ...] = ()
    shaped_files: str = "*"
    #: The column that says which app or device made the record. Two may record the same thing.
    recorder_column: str | None = None


class Device(BaseModel):
    """One kind of export. Of its tables, those that no entry describes are passed over.

    Exports vary, so a column that an entry names outside its `header` may be absent, and counts as empty.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    tables: tuple[DescribedTable, ...]
    #: For an export that is a folder or zip: how the names of the files to read begin, which files are never
    #: read, and patterns for all the rest.
    file_words: tuple[str, ...] = ()
    unused_files: tuple[str, ...] = ()
    other_files: tuple[str, ...] = ()
    subfolders: tuple[str, ...] = ()
    #: The pattern of the export's date in the name of a file that is called after its owner.
    export_stamp: str | None = None
    #: The columns that look like a patient's id, but identify something else.
    other_ids: tuple[str, ...] = ("id",)
    #: How its times are written, for a file whose dates do not show the order of day and month.
    usual_times: tuple[str, ...] = ()
    #: Whether apps may send a record twice, so that equal amounts at one stamp are copies.
    resends: bool = False

    @field_validator("tables", mode="before")
    @classmethod
    def _one_entry_a_header(cls, tables: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Expand an entry with several `headers` into one entry for each header."""
        return [
            {"header": header, "time_column": header[0]} | {k: v for k, v in table.items() if k != "headers"}
            for table in tables
            for header in table.get("headers") or [table["header"]]
        ]

    def exports_too(self, file: DataFile) -> bool:
        """Whether the file may be one of those that are passed over."""
        return _is_among(file, (*self.other_files, *self.unused_files))

    def needs(self, file: DataFile) -> bool:
        """Whether the file is named like those that are read, so that a fault in it must stop the reading."""
        return file.plain.name.lower().startswith(self.file_words) and not _is_among(file, self.unused_files)


def _is_among(file: DataFile, patterns: tuple[str, ...]) -> bool:
    """A pattern that ends in a slash names the file's folder."""
    name, folder = file.plain.name, file.plain.parent.name + "/"
    return any(names_source(folder if pattern.endswith("/") else name, pattern) for pattern in patterns)


DEVICES = tuple(
    Device.model_validate(tomllib.loads(path.read_text(encoding="utf-8")))
    for path in sorted((files(__package__) / "descriptions").iterdir(), key=lambda path: path.name)
    if re.fullmatch(r"\w+\.toml", path.name)
)
