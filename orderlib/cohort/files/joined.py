"""Join small text files with the same header into one batch. Read singly, thousands would take minutes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import polars as pl

from orderlib.cohort.files.datafile import CHUNK_BYTES, DataFile
from orderlib.cohort.files.decoding import decode
from orderlib.cohort.files.delimited import (
    as_sheet,
    header_cells,
    is_wrapped,
    separator_and_titles,
    split_fields,
)
from orderlib.cohort.files.formats import TEXT_SUFFIXES
from orderlib.cohort.files.sheet import HEADER_ROWS, PLACES_IN_FILE, Origin, Score, Sheet
from orderlib.cohort.files.stacked import has_break, has_number
from orderlib.errors import InputError


@dataclass(frozen=True)
class SmallTable:
    """A text file's first line, and the lines below it, each with its line end."""

    file: DataFile
    header: str
    body: str
    #: Whether the file's last line had no line end, as in a file that is cut short.
    is_open: bool


def small_table(file: DataFile, encoding: str | None) -> SmallTable | None:
    """Return the file's text if it is small and well-formed, and only its first line could be a header."""
    if file.suffix not in TEXT_SUFFIXES:
        return None
    try:
        data = file.head()
        if len(data) >= CHUNK_BYTES:
            return None
        written, assumed = decode(data, encoding)
    except (InputError, UnicodeError):
        return None
    text = written.rstrip("\n") + "\n"
    header, _, body = text.partition("\n")
    top = body.split("\n", HEADER_ROWS)[:-1]
    is_sound = not (assumed or "\x00" in text or body.count('"') % 2 or is_wrapped(header) or has_break(text))
    if is_sound and top and all(map(has_number, top)):
        return SmallTable(file, header, body, not written.endswith("\n"))
    return None


def joined_sheet(tables: Sequence[SmallTable], score: Score) -> Sheet:
    """Stack the tables into one sheet.

    `FILE_NUMBER` tells them apart, but an error may name the wrong file.
    """
    separator, titles = separator_and_titles(f"{tables[0].header}\n{tables[0].body}", score)
    origin = Origin(tables[0].file, separator=separator)
    if titles:
        raise origin.file.error("the first line is not a header.")
    fields = split_fields("".join(table.body for table in tables)[:-1], origin, 0, strict=True)
    lengths = [table.body.count("\n") for table in tables]
    starts = pl.Series(list(accumulate(lengths, initial=0)))
    lines = fields["place"].cast(pl.Int64)
    number = starts.search_sorted(lines, side="right").cast(pl.Int64) - 1
    fields = fields.with_columns(place=number * PLACES_IN_FILE + lines - starts.gather(number) + 2)
    open_ends = [at * PLACES_IN_FILE + lengths[at] + 1 for at, each in enumerate(tables) if each.is_open]
    sheet = as_sheet(origin, header_cells(tables[0].header, separator), fields, open_ends)
    return replace(sheet, files=tuple(table.file for table in tables))
