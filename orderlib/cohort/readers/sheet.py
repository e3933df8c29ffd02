"""A table as text cells, whatever file it came from."""

from dataclasses import dataclass

import polars as pl

from orderlib.cohort.datafile import DataFile
from orderlib.cohort.text import printable
from orderlib.errors import InputError


@dataclass(frozen=True)
class Origin:
    """Where cells come from, for messages. `typed` files store numbers as numbers."""

    file: DataFile
    place: str = "line"
    typed: bool = False

    def error(self, number: int, cause: str, value: str = "") -> InputError:
        """An error at a line or row. `{value}` in the cause is quoted for the terminal only."""
        quoted = cause.replace("{value}", f'"{printable(value, 60)}"')
        return self.file.error(quoted, f"{self.place} {number}", safe=cause.replace("{value}", "a value"))


@dataclass(frozen=True)
class Sheet:
    """The rows under a header. `cells` has `place`, then trimmed text in columns "0", "1" and so on."""

    origin: Origin
    header: tuple[str, ...]
    cells: pl.DataFrame
    name: str = ""
    assumed_encoding: bool = False

    def column(self, index: int) -> pl.Series:
        return self.cells[str(index)]


def trimmed(cells: pl.Expr) -> pl.Expr:
    """Text without the spaces around it, visible or not; null where nothing is left."""
    text = cells.str.strip_chars(" \t\n\r\u00a0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff")
    return pl.when(text != "").then(text)
