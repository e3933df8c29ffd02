"""Delimited text, Excel and Parquet as sheets: finds the separator and the header, and passes over titles."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import polars as pl

from orderlib.cohort.datafile import READ_FAULTS, DataFile, check_archive
from orderlib.cohort.readers.sheet import Origin, Sheet, trimmed
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.text import decode, listed, printable

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
MAX_CELLS = 500_000_000
MAX_COLUMNS = 5_000
_SEPARATORS = ",;\t|"
_HEADER_ROWS = 50
_PREVIEW_ROWS = 200
_BATCH_ROWS = 100_000

#: How many columns of a would-be header the caller knows.
Score = Callable[[Sequence[str]], int]


def read_sheets(file: DataFile, settings: CohortSettings, score: Score, preview: bool = False) -> list[Sheet]:
    """The file's tables, or their first rows. Its content decides its kind, since names often mislead."""
    head = file.head()
    if head.startswith(b"PAR1"):
        return [_parquet(file, preview)]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(file, settings, score, preview)
    if file.suffix in PARQUET_SUFFIXES:
        raise file.error("the file is not Parquet, or it is damaged. Write it again.")
    return [_delimited(file, head if preview else file.read(), settings, score, preview)]


def _best_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[tuple[int, int], int]:
    """The merit and index of the row that is most like a header: by known names, then by filled cells."""
    merits = [(score(row), sum(bool(cell.strip()) for cell in row)) for row in rows[:_HEADER_ROWS]]
    merits = [(known if filled > 1 else 0, filled) for known, filled in merits]
    known = max(merits, default=(0, 0))[0]
    if known > 1:  # Rows of data may be fuller than their header.
        return next((merit, index) for index, merit in enumerate(merits) if merit[0] == known)
    widest = max((filled for _, filled in merits), default=0)
    return next(((merit, index) for index, merit in enumerate(merits) if merit[1] == widest), ((0, 0), 0))


def _sheet(origin: Origin, header: Sequence[str], cells: pl.DataFrame, name: str = "") -> Sheet:
    """The sheet without empty rows and without repeats of its header, which joined files have."""
    if len(header) > MAX_COLUMNS:
        raise origin.file.error(f"the table has more than {MAX_COLUMNS:,} columns. Keep those that you need.")
    names = tuple(" ".join(cell.replace("\u200b", "").split()) for cell in header)
    columns = pl.exclude("place")
    cells = cells.with_columns(trimmed(columns))
    repeats = [pl.col(str(index)).eq_missing(name) for index, name in enumerate(names) if name]
    keep = pl.any_horizontal(columns.is_not_null()) & ~pl.all_horizontal(repeats or [False])
    return Sheet(origin, names, cells.filter(keep), name)


def _records(text: str, separator: str) -> "csv.Reader":
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _delimited(file: DataFile, data: bytes, settings: CohortSettings, score: Score, preview: bool) -> Sheet:
    try:
        text, assumed = decode(data, settings.encoding, whole=not preview)
    except UnicodeError:
        raise file.error(
            "the text is damaged or in another encoding. Save it as UTF-8, or set encoding."
        ) from None
    if "\x00" in text:
        raise file.error("the file is not text, or it is damaged. Copy it again, or save it as CSV.")
    if not text.strip():
        raise file.error("the file is empty. Copy it again, or remove it.")

    # Line by line, so that a stray quote in a title cannot swallow the header.
    top = [line[:100_000] for line in text[: 1 << 20].split("\n", _HEADER_ROWS)[:_HEADER_ROWS]]
    rows = {mark: [next(_records(line, mark), []) for line in top] for mark in _SEPARATORS}
    found = {mark: _best_header(rows[mark], score) for mark in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda mark: found[mark][0])
    index = found[separator][1]
    header = rows[separator][index]
    origin = Origin(file)
    body = "".join(text.split("\n", index + 1)[index + 1 :])
    if top[index].count('"') % 2:  # A name with a line break in it.
        rest = f"{top[index]}\n{body}"
        reader = _records(rest[:100_000], separator)
        header = next(reader)
        body = "".join(rest.split("\n", reader.line_num)[reader.line_num :])
        index += reader.line_num - 1
    if preview:
        body = "\n".join(body.split("\n", _PREVIEW_ROWS)[:-1] or [body])
    fields = _fields(body, separator, origin, index + 2, strict=not preview)
    if not preview:
        _check_widths(fields, len(header), origin, ends_whole=text.endswith("\n"))
    if fields.height * len(header) > MAX_CELLS:
        raise file.error(f"the table has more than {MAX_CELLS:,} cells. Cut it into several files.")
    width = min(len(header), MAX_COLUMNS)
    columns = (pl.col("fields").list.get(at, null_on_oob=True).alias(str(at)) for at in range(width))
    sheet = _sheet(origin, header, fields.select("place", *columns))
    return Sheet(origin, sheet.header, sheet.cells, assumed_encoding=assumed)


def _fields(body: str, separator: str, origin: Origin, first_line: int, strict: bool) -> pl.DataFrame:
    """Each record's line and its list of fields."""
    if '"' not in body:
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


def _check_widths(fields: pl.DataFrame, width: int, origin: Origin, ends_whole: bool) -> None:
    count = pl.col("fields").list.len()
    beyond = pl.col("fields").list.slice(width).list.join("").str.strip_chars() != ""
    long = fields.filter(count > width).filter(beyond)
    if not long.is_empty():
        raise origin.error(
            long["place"][0],
            f"the row has {len(long['fields'][0])} fields and the header {width}. A decimal comma or a "
            "separator inside a value needs quotation marks around the value.",
        )
    short = fields.filter(count.is_between(2, width - 1))
    if not ends_whole and short.height == 1 and short["place"][0] == fields["place"][-1]:
        raise origin.error(short["place"][0], "the file ends in the middle of a row. Copy it again.")


def _workbook(file: DataFile, settings: CohortSettings, score: Score, preview: bool) -> list[Sheet]:
    import fastexcel

    data = file.read()
    try:
        if data.startswith(b"PK"):
            _check_workbook_size(file, data)
        book = fastexcel.read_excel(data)
        absent = set(settings.sheet) - set(book.sheet_names)
        if absent:
            raise file.error(
                f"there is no sheet {listed(absent)}. The sheets are {listed(book.sheet_names)}."
            )
        rows = _PREVIEW_ROWS if preview else None
        grids = [
            book.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes="string")
            for name in settings.sheet or book.sheet_names
        ]
        frames = {
            grid.name: grid.to_polars() for grid in grids if settings.sheet or grid.visible == "visible"
        }
    except (fastexcel.FastExcelError, *READ_FAULTS):
        raise file.error(
            "the workbook is damaged, cut short or locked by a password. Save it again."
        ) from None

    sheets = []
    for name, grid in frames.items():
        if grid.is_empty():
            continue
        top = [[cell or "" for cell in row] for row in grid.head(_HEADER_ROWS).rows()]
        _, index = _best_header(top, score)
        grid.columns = [str(at) for at in range(grid.width)]
        origin = Origin(file, f'sheet "{printable(name)}", row', typed=True)
        sheets.append(_sheet(origin, top[index], grid.with_row_index("place", 1).slice(index + 1), name))
    if not sheets:
        raise file.error("the workbook is empty. Copy it again, or remove it.")
    return sheets


def _check_workbook_size(file: DataFile, data: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could take all memory."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_archive(file, archive, len(data))
    for member in archive.namelist():
        if "worksheets/" in member:
            content = archive.read(member)
            letters = re.findall(rb'c r="([A-Z]{2,3})\d', content)
            columns = max((26 ** (len(name) - 1) * (name[0] - 63) for name in set(letters)), default=26)
            last_row = re.search(rb'r="(\d+)"', content[content.rfind(b"row r=") :])
            if last_row and columns * int(last_row[1]) > MAX_CELLS // 5:
                raise file.error("a sheet reaches over too many cells. Clear those far from the table.")


def _parquet(file: DataFile, preview: bool) -> Sheet:
    data = file.read()
    try:
        table = pl.scan_parquet(io.BytesIO(data))
        schema = table.collect_schema()
        if table.select(pl.len()).collect().item() * len(schema) > MAX_CELLS:
            raise file.error(f"the table has more than {MAX_CELLS:,} cells. Cut it into several files.")
        cells = table.select(_as_text(at, kind).alias(str(at)) for at, kind in enumerate(schema.dtypes()))
        frame = (cells.head(_PREVIEW_ROWS) if preview else cells).with_row_index("place", 1).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, *READ_FAULTS):
        raise file.error("the Parquet file is damaged or cut short. Write it again.") from None
    return _sheet(Origin(file, "row", typed=True), schema.names(), frame)


def _as_text(index: int, kind: pl.DataType) -> pl.Expr:
    column = pl.nth(index)
    if kind.is_nested() or kind in (pl.Binary, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit("?"))
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if isinstance(kind, pl.Duration):
        return column.dt.to_string("iso")
    if kind.is_float():  # Text keeps a 32-bit 0.1 as 0.1, and an id 7.0 must read as 7.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)
