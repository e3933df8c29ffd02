"""The event table that every reader yields, and the count of what was dropped or repaired."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Literal

import polars as pl

from orderlib.cohort.counts import SkippedFile

TIME = pl.Datetime("us")
#: Steps are counted from this Monday, and so are times that a file gives as elapsed.
GRID_ORIGIN = datetime(2001, 1, 1)

#: One row per event.
#: `time`: null for a static value.
#: `end`: when an amount has been spread, or a drip or a temporary rate stops.
#: `value`: null where something of unknown size happened.
#: `label`: the word or code, where the variable is a category or may prove to be one.
#: `unrecorded`: no event, but a mark that nothing was recorded from `time` to `end`.
#: `seconds`: how long a reading was observed, where that is its weight in a mean.
#: `unit`: as the file states it. `zoned`: the file gave an offset, and the times are in UTC.
SCHEMA: dict[str, Any] = {
    "patient": pl.Categorical,
    "variable": pl.Categorical,
    "time": TIME,
    "end": TIME,
    "value": pl.Float64,
    "label": pl.Categorical,
    "seconds": pl.Float32,
    "unit": pl.Categorical,
    "zoned": pl.Boolean,
    "unrecorded": pl.Boolean,
    "file": pl.Categorical,
}
#: The unit of a value that stood as a word, and so is in its variable's own unit already.
FINAL_UNIT = "(final)"

#: Stands between the person and the stay in the `patient` of an event whose row names its stay.
STAY_MARK = "\x1f"
#: A whole number saved as a float, as pandas does in a column with blanks. The id is the first group.
FLOAT_ID = r"^(-?(?:0|[1-9][0-9]*))[.,]0+$"

Outcome = Literal["dropped", "repaired"]


@dataclass
class Ledger:
    """Counts by patient and cause, and warnings. Neither may quote a reading or a date."""

    counts: Counter[tuple[str, Outcome, str]] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    #: Names and codes in long tables that stand for no variable.
    unread: set[str] = field(default_factory=set)
    #: How many numbers stand under each of those.
    numbers: Counter[str] = field(default_factory=Counter)
    #: For each variable, the unit that its values proved to be in.
    units: dict[str, str] = field(default_factory=dict)
    #: Whether some table has a column of ends, be it empty.
    has_end_column: bool = False
    #: The columns and values of `keep_rows` and `drop_rows` that some row holds.
    matched: set[tuple[str, str]] = field(default_factory=set)

    def count(self, rows: pl.DataFrame, outcome: Outcome, cause: str) -> None:
        """Count each of `rows` against its patient and variable."""
        if not rows.is_empty():
            for patient, variable, number in rows.group_by("patient", "variable").len().iter_rows():
                self.counts[patient, outcome, f"{variable}: {cause}"] += number

    def drop(self, rows: pl.DataFrame, where: pl.Expr, cause: str) -> pl.DataFrame:
        """The rows without those that `where` picks, which are counted."""
        picked = rows.select(where.fill_null(False)).to_series()
        if not picked.any():
            return rows
        self.count(rows.filter(picked), "dropped", cause)
        return rows.filter(~picked)

    def note_unread(self, rows: pl.DataFrame, is_number: pl.Expr) -> None:
        """Note the `code` of rows that stand for no variable, and how many of them hold a number."""
        for code, numbers in rows.group_by("code").agg(is_number.sum()).iter_rows():
            self.unread.add(code)
            if numbers:
                self.numbers[code] += numbers

    def note_matched(self, rows: pl.DataFrame, column: str, value: str) -> None:
        """Note that these rows, if there are any, hold a value that selects rows."""
        if not rows.is_empty():
            self.matched.add((column, value))

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def add(self, other: "Ledger") -> None:
        self.counts.update(other.counts)
        self.warnings.extend(other.warnings)
        self.unread.update(other.unread)
        self.numbers.update(other.numbers)
        self.units.update(other.units)
        self.has_end_column |= other.has_end_column
        self.matched.update(other.matched)


@dataclass(frozen=True)
class Events:
    """What one source holds."""

    format: str
    table: pl.DataFrame
    ledger: Ledger
    files: tuple[str, ...] = ()
    skipped: tuple[SkippedFile, ...] = ()
    simulated: bool = False
    #: Set by a format whose diaries and pump logs cover periods of their own.
    max_silence: timedelta | None = None
    #: Variables that this format measures without pause, so that no entry means unknown.
    measured: tuple[str, ...] = ()


def as_events(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows in the columns of `SCHEMA`, with nulls for those that they lack."""
    return rows.with_columns(
        pl.col(name).cast(kind) if name in rows.columns else pl.lit(None, kind).alias(name)
        for name, kind in SCHEMA.items()
    ).select(*SCHEMA)


def no_events() -> pl.DataFrame:
    return pl.DataFrame(schema=SCHEMA)
