"""Small text files of one header, as one sheet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from orderlib.cohort.files.datafile import CHUNK_BYTES, DataFile
from orderlib.cohort.files.decoding import decode
from orderlib.cohort.files.delimited import as_sheet, header_cells, is_wrapped, split_fields
from orderlib.cohort.files.formats import TEXT_SUFFIXES
from orderlib.cohort.files.sheet import FILE_NUMBER, HEADER_ROWS, PLACES_IN_FILE, Origin, Sheet
from orderlib.cohort.files.stacked import has_break, has_number
from orderlib.errors import InputError


@dataclass(frozen=True)
class SmallTable:
    """A text file's first line, and the lines below it, each with its line end."""

    file: DataFile
    header: str
    body: str


def small_table(file: DataFile, encoding: str | None) -> SmallTable | None:
    """The file's text, if it is small and sound and only its first line could be a header."""
    if file.suffix not in TEXT_SUFFIXES:
        return None
    try:
        data = file.head()
        if len(data) >= CHUNK_BYTES:
            return None
        text, assumed = decode(data, encoding)
    except (InputError, UnicodeError):
        return None
    text = text.rstrip("\n") + "\n"
    header, _, body = text.partition("\n")
    top = body.split("\n", HEADER_ROWS)[:-1]
    if assumed or "\x00" in text or is_wrapped(header) or has_break(text) or not all(map(has_number, top)):
        return None
    return SmallTable(file, header, body) if top else None


def joined_sheet(tables: Sequence[SmallTable], separator: str) -> Sheet:
    """The rows of those tables in which every line is one whole row. `FILE_NUMBER` tells them apart."""
    origin = Origin(tables[0].file, separator=separator)
    header = header_cells(tables[0].header, separator)
    lengths = pl.DataFrame({"lines": [table.body.count("\n") for table in tables]})
    first = pl.int_range(pl.len()) * PLACES_IN_FILE + 2
    places = lengths.select(place=pl.int_ranges(first, first + pl.col("lines"))).explode("place")
    fields = split_fields("".join(table.body for table in tables)[:-1], origin, 2, strict=False)
    if fields.height != places.height:
        raise origin.file.error("a quoted cell holds a line break.")
    fields = fields.with_columns(places["place"])
    ragged = fields.filter(pl.col("fields").list.len() != len(header)).select(FILE_NUMBER).to_series()
    sheet = as_sheet(origin, header, fields.filter(~FILE_NUMBER.is_in(ragged.unique().implode())))
    return replace(sheet, files=tuple(table.file for table in tables))
