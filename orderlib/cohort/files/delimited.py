"""Read delimited text: find the separator and the header, and keep each row's line number for messages."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import polars as pl

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.pieces import text_pieces
from orderlib.cohort.files.sheet import (
    FILE_NUMBER,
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

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = ",;\t|"
_WRAPPED_ROW = re.compile(r'"(?=.*[,;\t])(?:[^"]|"")+"')
_BATCH_ROWS = 100_000
_LONGEST_HEADER = 100_000


def _records(text: str, separator: str) -> "Reader":
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def delimited_pieces(
    file: DataFile, encoding: str | None, score: Score, preview: bool
) -> Iterator[list[Sheet]]:
    """The tables in each piece of a text file. Where a file has several tables, each has a name."""
    last: Sheet | None = None
    top, lines, is_quoted = "", 0, False
    for text, assumed in text_pieces(file, encoding, preview):
        is_quoted = is_quoted if last else _has_wrapped_rows(text)
        if is_quoted:
            text = _unwrapped(text)
        # A later piece is read under the header that was in force where the one before it ended.
        separator, titles = (last.origin.separator, 0) if last else separator_and_titles(text, score)
        origin = Origin(file, separator=separator)
        sheets, following = _tables(top + text, origin, titles, lines - top.count("\n"), score, preview)
        if last:
            sheets[0] = replace(sheets[0], name=last.name, titles=last.titles)
        yield [replace(sheet, assumed_encoding=assumed) for sheet in sheets]
        last, top, lines = sheets[-1], following, lines + text.count("\n")


def _tables(
    text: str, origin: Origin, titles: int, lines: int, score: Score, preview: bool
) -> tuple[list[Sheet], str]:
    """Split text that follows `lines` lines of its file into tables. Also return the last table's header."""
    sections = find_sections(text, lambda line: header_cells(line, origin.separator), score)
    if len(sections) > MAX_SHEETS:
        raise origin.file.error(f"the file holds more than {MAX_SHEETS:,} tables. Cut it into several files.")
    if not sections:
        *above, text = text.split("\n", titles)
        sheet, top = _table(text, origin, lines + titles, preview)
        return [replace(sheet, titles=tuple(above))], top

    sheets: dict[str, Sheet] = {}
    cells = start = 0
    ends = [*(section.start for section in sections[1:]), len(text)]
    for number, (section, end) in enumerate(zip(sections, ends, strict=True), 1):
        above = text[start : section.header].split("\n")[:-1]
        body = text[section.header : end]
        cells += body.count("\n") * len(section.names)
        check_cells(origin.file, cells)
        sheet, top = _table(body, origin, lines + len(above), preview)
        name = section.label or f"table {number}"
        name = f"{name} ({number})" if name in sheets else name
        sheets[name] = replace(sheet, name=name, titles=tuple(above))
        lines += len(above) + body.count("\n")
        start = end
    return list(sheets.values()), top


def _table(text: str, origin: Origin, above: int, preview: bool) -> tuple[Sheet, str]:
    """Read a table whose header follows `above` lines of its file. Also return that header as written."""
    reader = _records(text[:_LONGEST_HEADER], origin.separator)
    header = next(reader, [])
    body = "".join(text.split("\n", reader.line_num)[reader.line_num :])
    top = text[: len(text) - len(body)]
    if preview:
        body = "\n".join(body.split("\n", PREVIEW_ROWS)[:-1] or [body])
    check_cells(origin.file, max(body.count("\n") * max(len(header), 4), body.count(origin.separator)))
    fields = split_fields(body, origin, above + reader.line_num + 1, strict=not preview)
    if _has_row_names(header, fields, body.startswith('"'), origin.separator):
        header = ["", *header]
    open_ends = [] if body.endswith("\n") else fields["place"].tail(1).to_list()
    return as_sheet(origin, header, fields, open_ends, strict=not preview), top


def header_cells(line: str, separator: str) -> list[str]:
    return next(_records(line[:_LONGEST_HEADER], separator), [])


def as_sheet(
    origin: Origin, header: list[str], fields: pl.DataFrame, open_ends: Sequence[int], strict: bool = True
) -> Sheet:
    """Make a sheet from the output of `split_fields`. `open_ends` are last lines that lack a line end."""
    short = _short_lines(fields, len(header), origin, open_ends) if strict else ()
    width = min(len(header), MAX_COLUMNS)
    columns = (pl.col("fields").list.get(at, null_on_oob=True).alias(str(at)) for at in range(width))
    return replace(make_sheet(origin, header, fields.select("place", *columns)), short_lines=short)


def _has_row_names(header: list[str], fields: pl.DataFrame, is_quoted: bool, separator: str) -> bool:
    """Detect row names, which R's write.table puts before each row without a name in the header."""
    cells, width = pl.col("fields"), len(header) + 1
    if fields.is_empty() or len(fields["fields"][0]) != width:
        return False
    rows = fields.filter(cells.list.len() > 1).select(name=cells.list.first(), size=cells.list.len())
    # An unquoted decimal comma adds a field too, and so does a separator at the end of each row.
    is_plain = separator != "," and rows["name"].str.contains(r"^\d+(\.\d+)?$").all()
    has_last = fields.select((cells.list.last() != "").any()).item()
    is_named = rows["name"].is_unique().all() and (is_plain or (is_quoted and all(header)))
    return rows.height > 1 and has_last and is_named and (rows["size"] == width).all()


def is_wrapped(line: str) -> bool:
    """Whether a whole row stands in one pair of quotation marks."""
    return _WRAPPED_ROW.fullmatch(line) is not None


def _has_wrapped_rows(text: str) -> bool:
    """Detect rows that are quoted whole, as a spreadsheet saves them if it took each row for one cell."""
    lines = list(filter(None, _top_lines(text)))
    return len(lines) > 1 and all(map(is_wrapped, lines[:-1]))


def _unwrapped(text: str) -> str:
    return re.sub(r'(?m)^"|"$', "", text).replace('""', '"')


def _top_lines(text: str) -> list[str]:
    return [line[:_LONGEST_HEADER] for line in text[: 1 << 20].split("\n", HEADER_ROWS)[:HEADER_ROWS]]


def separator_and_titles(text: str, score: Score) -> tuple[str, int]:
    """Find the separator, and the number of title lines above the header."""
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


def _short_lines(
    fields: pl.DataFrame, width: int, origin: Origin, open_ends: Sequence[int]
) -> tuple[int, ...]:
    """Find the lines with too few fields. Refuse a line with too many, and a file that is cut short."""
    count = pl.col("fields").list.len()
    beyond = pl.col("fields").list.slice(width).list.join("").str.strip_chars() != ""
    long = fields.filter(count > width).filter(beyond)
    if not long.is_empty():
        raise origin.error(
            long["place"][0],
            f"the row has {len(long['fields'][0])} fields and the header {width}. A decimal comma or a "
            "separator inside a value needs quotation marks around the value.",
        )
    is_short = count.is_between(2, width - 1)
    if not fields.select(is_short.any()).item():
        return ()
    short = fields.select(
        "place", is_short, short=is_short.sum().over(FILE_NUMBER), rows=pl.len().over(FILE_NUMBER)
    )
    short = short.filter("fields")
    for place in short.filter(pl.col("short") == 1, pl.col("place").is_in(open_ends))["place"]:
        raise origin.error(place, "the file ends in the middle of a row. Copy it again.")
    # Where many lines are short, that is how the table leaves its last cells empty.
    return tuple(short.filter(pl.col("short") < pl.col("rows") / 4)["place"])
