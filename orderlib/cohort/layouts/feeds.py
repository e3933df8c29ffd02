"""Define `Feed`, which says how to read one variable from a table: the rows, the part of a cell, the end."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from orderlib.cohort.cells.durations import parse_durations, unit_in_header
from orderlib.cohort.cells.numbers import MISSING, is_listed
from orderlib.cohort.files.sheet import Sheet, trimmed
from orderlib.cohort.layouts.devices import DescribedSource
from orderlib.cohort.table_settings import RowValues, SourceSettings
from orderlib.cohort.variables import Variable, names_source
from orderlib.phrases import listed, printable

_WHOLE_NUMBER = r"^(-?\d+)[.,]0+$"
#: No meal or temporary rate lasts this many minutes (a week), so such a number is in milliseconds.
_LONG_DURATION = 10_000


class LayoutError(Exception):
    """A header fits no layout. The message says why."""


@dataclass(frozen=True, eq=False)
class Feed:
    """One variable's source in one table. `variable` has the sources and words that apply there."""

    variable: Variable
    entry: SourceSettings
    #: The unit and the further factor that hold in this table alone.
    unit: str | None = None
    factor: float = 1.0
    #: Its entry in a device's description. If set, a column that it names may be absent, and counts as empty.
    described: DescribedSource | None = None

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def selects(self) -> bool:
        return bool(self.entry.keep_rows or self.entry.drop_rows or self.described)

    @property
    def gives_doses(self) -> bool:
        """Whether its values are amounts that must become rates."""
        return bool(self.described and self.described.doses) and self.variable.aggregation == "rate"

    @property
    def shares_column(self) -> bool:
        """Whether it takes only some of its column, so that another variable may take the rest."""
        return self.selects or self.entry.part is not None

    @property
    def helper_columns(self) -> list[str]:
        """The columns that it needs beside its source."""
        entry = self.entry
        single = (entry.value_column, entry.end_column, entry.duration_column)
        return [*entry.keep_rows, *entry.drop_rows, *filter(None, single)]

    def column(self, sheet: Sheet, name: str | None) -> int | None:
        """Find the position of one of its `helper_columns`."""
        if name is None:
            return None
        index = column_named(sheet.header, name)
        if index is None and not self.described:
            raise sheet.origin.file.error(
                f"there is no column {printable(name)}, which the settings of {self.name} name. Correct "
                f"them, or move them to a [[tables]] entry. The columns are: {listed(sheet.header, 60)}"
            )
        return index

    def selected(self, sheet: Sheet) -> pl.Expr:
        """Whether a row is one that it reads."""
        for name in (*self.entry.keep_rows, *self.entry.drop_rows):
            self.column(sheet, name)
        selected = selected_rows(sheet, self.entry.keep_rows, self.entry.drop_rows)
        return selected & _described_rows(sheet, self.described) if self.described else selected

    def text(self, cells: pl.Expr, missing: Sequence[str]) -> pl.Expr:
        """Extract this variable's part of each cell, such as 120 from 120/80."""
        if self.described and self.described.pattern:
            return trimmed(cells.str.extract(self.described.pattern))
        if self.entry.part is None:
            return cells
        filled = pl.when(~is_listed(cells, [*MISSING, *missing])).then(cells)  # n/a has no parts.
        return trimmed(filled.str.split(self.entry.separator).list.get(self.entry.part - 1, null_on_oob=True))

    def durations(
        self, rows: pl.DataFrame, sheet: Sheet, filled: pl.Expr, missing: Sequence[str]
    ) -> pl.Series:
        """How long each of the `filled` rows lasts."""
        index = self.column(sheet, self.entry.duration_column)
        if index is None:
            return pl.Series([None] * rows.height, dtype=pl.Duration("us"))
        cells = rows.select(pl.when(filled).then(str(index))).to_series()
        unit = self.entry.duration_unit or unit_in_header(sheet.header[index])
        if not (self.described and self.described.long_durations_in_ms):
            return parse_durations(cells, rows["place"], sheet.origin, unit, missing)
        is_long = _number(pl.lit(cells)) >= _LONG_DURATION
        long, short = pl.select(
            long=pl.when(is_long).then(cells), short=pl.when(is_long).then(None).otherwise(cells)
        )
        return parse_durations(long, rows["place"], sheet.origin, "ms", missing).fill_null(
            parse_durations(short, rows["place"], sheet.origin, unit, missing)
        )


def column_named(header: Sequence[str], name: str) -> int | None:
    return next((index for index, label in enumerate(header) if names_source(label, name)), None)


def selected_rows(sheet: Sheet, keep: RowValues, drop: RowValues) -> pl.Expr:
    """Whether a row fits every column of `keep`, and none of `drop`. An absent column is empty."""
    kept = [_holds(sheet, name, values) for name, values in keep.items()]
    dropped = [~_holds(sheet, name, values) for name, values in drop.items()]
    return pl.all_horizontal(pl.col("place").is_not_null(), *kept, *dropped)


def _described_rows(sheet: Sheet, described: DescribedSource) -> pl.Expr:
    """Whether a row passes the tests that only a description can set."""

    def cells(name: str) -> pl.Expr:
        index = column_named(sheet.header, name)
        return pl.lit(None, pl.String) if index is None else pl.col(str(index))

    source = described.source[0]
    if described.keep_commonest:
        commonest = sheet.cells.select(cells(described.keep_commonest).drop_nulls().mode().min()).item()
        return _holds(sheet, described.keep_commonest, [commonest or ""])
    if described.only_words:
        return _holds(sheet, source, list(described.words))
    if described.unless_within:
        part, total, percent = (_number(cells(name)) for name in (source, *described.unless_within))
        within, beside = 100 * (total - part) / total, 100 * total / (total + part)
        return ~((part <= total) & ((within - percent).abs() <= (beside - percent).abs())).fill_null(False)
    return pl.lit(True)


def _number(cells: pl.Expr) -> pl.Expr:
    return cells.str.replace(",", ".").cast(pl.Float64, strict=False)


def _holds(sheet: Sheet, name: str, values: Sequence[str]) -> pl.Expr:
    index = column_named(sheet.header, name)
    if index is None:
        return pl.lit("" in values)
    # Spellings are compared once each, as a column of types has few.
    found = sheet.column(index).drop_nulls().unique()
    wanted = _loosely(pl.Series([value for value in values if value], dtype=pl.String))
    pattern = "|".join(".*".join(map(pl.escape_regex, value.split("*"))) for value in wanted)
    fitting = found.filter(_loosely(found).str.contains(f"^(?:{pattern})$"))
    return pl.col(str(index)).is_in(fitting.implode()).fill_null("" in values)


def _loosely(texts: pl.Series) -> pl.Series:
    """Normalise text for matching: ignore case, spacing and a full stop after a word, and read 3.0 as 3."""
    plain = texts.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s_]+", " ").str.strip_chars()
    return plain.str.replace(_WHOLE_NUMBER, "${1}").str.replace(r"(\pL)\.$", "${1}")


def check_parts(rows: pl.DataFrame, cells: pl.Expr, feed: Feed, sheet: Sheet, missing: Sequence[str]) -> None:
    """Refuse a lone number in a column of values such as 120/80, since nothing shows which part it is."""
    if feed.entry.part is None:
        return
    alone = ~cells.str.contains(feed.entry.separator, literal=True) & cells.str.contains(r"\d")
    whole = rows.filter(alone & ~is_listed(cells, missing)).select("place", cells)
    if not whole.is_empty():
        place, text = whole.row(0)
        cause = (
            f'{{value}} has no "{printable(feed.entry.separator)}", so it does not show which part is '
            f"{feed.name}. Correct it, list it in the setting missing, or set its separator."
        )
        raise sheet.origin.error(place, cause, text)
