"""Define `Sheet`, a table of text cells that is the same whatever kind of file it came from."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from orderlib.cohort.files.datafile import DataFile
from orderlib.errors import InputError
from orderlib.phrases import printable

MAX_CELLS = 200_000_000
MAX_COLUMNS = 5_000
MAX_SHEETS = 5_000
#: The header is looked for among this many rows.
HEADER_ROWS = 50
PREVIEW_ROWS = 200
#: Where several files are joined in one sheet, `place` also says which of them a row is from.
PLACES_IN_FILE = 1 << 32
FILE_NUMBER = (pl.col("place").cast(pl.Int64) // PLACES_IN_FILE).alias("file_number")
_TIMED = re.compile(r"\s*\d[-/.\d]{5,9}[T ]\d\d?:\d\d")

#: A function that counts the known column names in a possible header row.
Score = Callable[[Sequence[str]], int]


class NoTable(InputError):
    """The file is readable, but holds something other than a table."""


class Unproved(InputError):
    """The cells can be read in two ways, and the rows at hand do not show which. More rows might."""

    @classmethod
    def of(cls, fault: InputError) -> "Unproved":
        return cls(str(fault), fault.safe)


@dataclass(frozen=True)
class Origin:
    """Where cells come from, for messages. `typed` files store numbers as numbers."""

    file: DataFile
    place: str = "line"
    typed: bool = False
    separator: str = ""

    @property
    def semicolons(self) -> bool:
        """Whether the separator is a semicolon, as is usual in countries where a point may mark thousands."""
        return self.separator == ";"

    def error(self, number: int, cause: str, value: str = "") -> InputError:
        """An error at a line or row. `{value}` in the cause is quoted for the terminal only."""
        quoted = cause.replace("{value}", f'"{printable(value, 60)}"')
        return self.file.error(quoted, f"{self.place} {number}", safe=cause.replace("{value}", "a value"))


@dataclass(frozen=True)
class Blank:
    """Cells of one column that held an error or a missing-value code, and were emptied."""

    column: int
    places: tuple[int, ...]
    cause: str


@dataclass(frozen=True)
class Sheet:
    """The rows under a header. `cells` has `place`, then trimmed text in columns "0", "1" and so on."""

    origin: Origin
    header: tuple[str, ...]
    cells: pl.DataFrame
    name: str = ""
    assumed_encoding: bool = False
    #: The lines that hold fewer fields than the header, where most hold all.
    short_lines: tuple[int, ...] = ()
    #: The lines above the header of a text file. They may name a person, so no message quotes them.
    titles: tuple[str, ...] = ()
    blanks: tuple[Blank, ...] = ()
    #: By column, the labels that the file gives to codes.
    labels: dict[int, dict[str, str]] = field(default_factory=dict)
    #: The files by their `FILE_NUMBER`, if several are joined.
    files: tuple[DataFile, ...] = ()

    def column(self, index: int) -> pl.Series:
        return self.cells[str(index)]

    @property
    def every_file(self) -> tuple[DataFile, ...]:
        return self.files or (self.origin.file,)

    def rows_by_file(self, rows: pl.DataFrame) -> list[tuple[str, int]]:
        """The name of each file that has some of these rows, and how many it has."""
        found = rows.group_by(FILE_NUMBER).len().sort("file_number")
        return [(self.every_file[number].name, size) for number, size in found.iter_rows()]


def by_file(rows: pl.DataFrame, read: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
    """Apply `read` to the rows of one file at a time, and return the results in the original row order."""
    parts = rows.with_row_index("(row)").with_columns(FILE_NUMBER).partition_by("file_number")
    if len(parts) < 2:
        return read(rows)
    return pl.concat(read(part).with_columns(part["(row)"]) for part in parts).sort("(row)").drop("(row)")


def as_one_piece(pieces: Iterable[Sequence[Sheet]]) -> list[Sheet]:
    """Join the sheets of consecutive pieces of a file, so that each table is whole again."""
    sheets: list[Sheet] = []
    for piece in pieces:
        if sheets and piece and (last := sheets[-1]).header == piece[0].header:
            first, *piece = piece
            cells = pl.concat([last.cells, first.cells])
            check_cells(last.origin.file, cells.height * len(last.header))
            assumed, short = (
                last.assumed_encoding or first.assumed_encoding,
                last.short_lines + first.short_lines,
            )
            sheets[-1] = replace(last, cells=cells, assumed_encoding=assumed, short_lines=short)
        sheets += piece
    return sheets


def cell(index: int | None) -> pl.Expr:
    """The sheet's column `index`, or nulls where the layout has none."""
    return pl.lit(None, pl.String) if index is None else pl.col(str(index))


def trimmed(cells: pl.Expr) -> pl.Expr:
    """Text without the spaces around it, visible or not; null where nothing is left."""
    text = cells.str.strip_chars(" \t\n\r\u00a0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff")
    return pl.when(text != "").then(text)


def check_cells(file: DataFile, cells: int) -> None:
    if cells > MAX_CELLS:
        raise file.error(f"the table has more than {MAX_CELLS:,} cells. Cut it into several files.")


def best_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[tuple[int, int], int]:
    """Find the row most like a header, by known names and then by filled cells.

    Return its score and index.
    """
    merits = []
    for row in rows:
        filled = sum(bool(cell.strip()) for cell in row)
        is_data = any(_TIMED.match(cell) for cell in row)
        merits.append((score(row) if filled > 1 and not is_data else 0, filled))
    known = max(merits, default=(0, 0))[0]
    if known > 1:  # Rows of data may be fuller than their header.
        return next((merit, index) for index, merit in enumerate(merits) if merit[0] == known)
    widest = max((filled for _, filled in merits), default=0)
    enough = widest - 1 if widest > 2 else widest  # A column of row numbers has no name.
    return next(((merit, index) for index, merit in enumerate(merits) if merit[1] >= enough), ((0, 0), 0))


def make_sheet(
    origin: Origin, header: Sequence[str], cells: pl.DataFrame, name: str = "", blanks: tuple[Blank, ...] = ()
) -> Sheet:
    """Make a sheet, dropping empty rows and the repeats of the header that concatenated files have.

    A row with `blanks` is kept, because those cells have yet to be counted.
    """
    if len(header) > MAX_COLUMNS:
        raise origin.file.error(f"the table has more than {MAX_COLUMNS:,} columns. Keep those that you need.")
    names = tuple(" ".join(cell.replace("\u200b", "").split()) for cell in header)
    if not names:
        raise NoTable(str(origin.file.error("the table has no columns. Export it again, or remove it.")))
    columns = pl.exclude("place")
    cells = cells.with_columns(trimmed(columns))
    repeats = [pl.col(str(index)).eq_missing(name) for index, name in enumerate(names) if name]
    keep = pl.any_horizontal(columns.is_not_null()) & ~pl.all_horizontal(repeats or [False])
    if blanks:
        keep |= pl.col("place").is_in([place for blank in blanks for place in blank.places])
    return Sheet(origin, names, cells.filter(keep), name, blanks=blanks)
