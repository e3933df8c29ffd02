"""Delimited text: finds the separator and the header, and keeps each row's line for messages."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import polars as pl

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.decoding import decode
from orderlib.cohort.files.sheet import (
    HEADER_ROWS,
    MAX_COLUMNS,
    MAX_SHEETS,
    PREVIEW_ROWS,
    Origin,
    Score,
    Sheet,
    best_header,
    check_cells,
    make_sheet,
)
from orderlib.cohort.files.stacked import find_sections
from orderlib.cohort.settings import CohortSettings

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = ",;\t|"
_WRAPPED_ROW = re.compile(r'"(?=.*[,;\t])(?:[^"]|"")+"')
_BATCH_ROWS = 100_000
_LONGEST_HEADER = 100_000
#: So many are kept in mind, in case the rest of the table shows them to be few.
_MOST_SHORT_LINES = 1_000_000


def _records(text: str, separator: str) -> "Reader":
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def read_delimited(file: DataFile, settings: CohortSettings, score: Score, preview: bool) -> list[Sheet]:
    """The tables in a text file, or their first rows. Where there are several, each has a name."""
    text, assumed = read_text(file, settings, preview)
    text = unwrapped(text)
    separator, titles = separator_and_titles(text, score)
    origin = Origin(file, separator=separator)
    sections = find_sections(text, lambda line: header_cells(line, separator), score)
    if len(sections) > MAX_SHEETS:
        raise file.error(f"the file holds more than {MAX_SHEETS:,} tables. Cut it into several files.")
    if not sections:
        *above, text = text.split("\n", titles)
        sheet = _table(text, origin, titles, preview)
        return [replace(sheet, assumed_encoding=assumed, titles=tuple(above))]

    sheets: dict[str, Sheet] = {}
    lines = cells = start = 0
    ends = [*(section.start for section in sections[1:]), len(text)]
    for number, (section, end) in enumerate(zip(sections, ends, strict=True), 1):
        above = text[start : section.header].split("\n")[:-1]
        body = text[section.header : end]
        cells += body.count("\n") * len(section.names)
        check_cells(file, cells)
        sheet = _table(body, origin, lines + len(above), preview)
        name = section.label or f"table {number}"
        name = f"{name} ({number})" if name in sheets else name
        sheets[name] = replace(sheet, name=name, assumed_encoding=assumed, titles=tuple(above))
        lines += len(above) + body.count("\n")
        start = end
    return list(sheets.values())


def _table(text: str, origin: Origin, titles: int, preview: bool) -> Sheet:
    """The table whose header opens the text, below so many lines of its file."""
    separator = origin.separator
    header, lines, text = header_and_body(text, separator)
    if preview:
        text = "\n".join(text.split("\n", PREVIEW_ROWS)[:-1] or [text])
    check_cells(origin.file, max(text.count("\n") * max(len(header), 4), text.count(separator)))

    fields = split_fields(text, origin, titles + lines + 1, strict=not preview)
    short = ShortLines()
    places = () if preview else short.among(fields, len(header), origin, ends_whole=text.endswith("\n"))
    return replace(as_sheet(origin, header, fields), short_lines=places if short.are_few else ())


def header_and_body(text: str, separator: str) -> tuple[list[str], int, str]:
    """The header that opens the text, how many lines it takes, and the text below it."""
    reader = _records(text[:_LONGEST_HEADER], separator)
    header = next(reader, [])
    return header, reader.line_num, "".join(text.split("\n", reader.line_num)[reader.line_num :])


def header_cells(line: str, separator: str) -> list[str]:
    return next(_records(line[:_LONGEST_HEADER], separator), [])


def as_sheet(origin: Origin, header: list[str], fields: pl.DataFrame) -> Sheet:
    """The sheet of the records that `split_fields` gave."""
    width = min(len(header), MAX_COLUMNS)
    columns = (pl.col("fields").list.get(at, null_on_oob=True).alias(str(at)) for at in range(width))
    return make_sheet(origin, header, fields.select("place", *columns))


def read_text(file: DataFile, settings: CohortSettings, preview: bool = False) -> tuple[str, bool]:
    """The file's text or its start, and whether the encoding had to be assumed."""
    text, assumed = decoded(file, file.head() if preview else file.read(), settings.encoding, not preview)
    if not text or text.isspace():
        raise file.error("the file is empty. Copy it again, or remove it.")
    return text, assumed


def decoded(file: DataFile, data: bytes, encoding: str | None, whole: bool = True) -> tuple[str, bool]:
    """Some of the file's bytes as text, and whether the encoding had to be assumed."""
    try:
        text, assumed = decode(data, encoding, whole=whole)
    except UnicodeError:
        cause = "the text is damaged or in another encoding. Save it as UTF-8, or set encoding."
        raise file.error(cause) from None
    if "\x00" in text:
        raise file.error("the file is not text, or it is damaged. Copy it again, or save it as CSV.")
    return text, assumed


def is_wrapped(line: str) -> bool:
    """Whether a whole row stands in one pair of quotation marks."""
    return _WRAPPED_ROW.fullmatch(line) is not None


def unwrapped(text: str) -> str:
    lines = list(filter(None, _top_lines(text)))
    if len(lines) > 1 and all(map(is_wrapped, lines[:-1])):
        # A spreadsheet that took each row for one cell has saved it in quotation marks.
        text = re.sub(r'(?m)^"|"$', "", text).replace('""', '"')
    return text


def _top_lines(text: str) -> list[str]:
    return [line[:_LONGEST_HEADER] for line in text[: 1 << 20].split("\n", HEADER_ROWS)[:HEADER_ROWS]]


def separator_and_titles(text: str, score: Score) -> tuple[str, int]:
    """The separator, and the number of lines above the header."""
    top = _top_lines(text)
    marks = [mark for mark in _SEPARATORS if any(mark in line for line in top)] or [" "]
    # Line by line, so that a stray quote in a title cannot swallow the header.
    found = {mark: best_header([next(_records(line, mark), []) for line in top], score) for mark in marks}
    separator = max(marks, key=lambda mark: found[mark][0])
    return separator, found[separator][1]


def split_fields(body: str, origin: Origin, first_line: int, strict: bool) -> pl.DataFrame:
    """Each record's line and its list of fields."""
    separator = origin.separator
    if '"' not in body and separator != " ":
        lines = pl.Series("line", [body]).str.split("\n").explode().to_frame()
        lines = lines.with_row_index("place", first_line)
        return lines.select("place", fields=pl.col("line").str.split(separator))
    schema = pl.Schema({"place": pl.UInt32(), "fields": pl.List(pl.String)})
    batches = [pl.DataFrame(schema=schema)]
    records = _quoted_records(body, separator, origin, first_line, strict)
    while batch := list(islice(records, _BATCH_ROWS)):
        joined = pl.DataFrame(batch, schema={"place": pl.UInt32, "fields": pl.String}, orient="row")
        batches.append(joined.with_columns(pl.col("fields").str.split("\x00")))
    return pl.concat(batches)


def _quoted_records(
    body: str, separator: str, origin: Origin, first_line: int, strict: bool
) -> Iterator[tuple[int, str]]:
    """Each record's line and its fields, joined by a character that no text file holds."""
    unclosed = "a quotation mark is never closed, so rows would be lost. Close it or remove it."
    reader = _records(body, separator)
    line = first_line
    try:
        for record in reader:
            if strict and first_line + reader.line_num > line + 1:
                swallowed = (row for cell in record for row in cell.split("\n")[1:])
                if any(row.count(separator) >= max(len(record) - 1, 2) for row in swallowed):
                    raise origin.error(line, unclosed)
            yield line, "\x00".join(record)
            line = first_line + reader.line_num
    except csv.Error:
        raise origin.error(line, unclosed) from None


class ShortLines:
    """Finds the lines with too few fields in one table, whose records may come in several pieces."""

    def __init__(self) -> None:
        self._short = self._records = 0

    @property
    def are_few(self) -> bool:
        """Where many lines are short, that is how the table leaves its last cells empty."""
        return self._short < self._records / 4

    def among(self, fields: pl.DataFrame, width: int, origin: Origin, ends_whole: bool) -> tuple[int, ...]:
        """Those of the next records. Refuses a line with too many fields, and a file that is cut short."""
        count = pl.col("fields").list.len()
        beyond = pl.col("fields").list.slice(width).list.join("").str.strip_chars() != ""
        long = fields.filter(count > width).filter(beyond)
        if not long.is_empty():
            raise origin.error(
                long["place"][0],
                f"the row has {len(long['fields'][0])} fields and the header {width}. A decimal comma or a "
                "separator inside a value needs quotation marks around the value.",
            )
        short = fields.filter(count.is_between(2, width - 1))["place"]
        self._short += len(short)
        self._records += fields.height
        if not ends_whole and self._short == len(short) == 1 and short[0] == fields["place"][-1]:
            raise origin.error(short[0], "the file ends in the middle of a row. Copy it again.")
        return tuple(short) if self.are_few or self._short <= _MOST_SHORT_LINES else ()
