"""Define the table of events, the common format that every file reader produces."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import polars as pl

from orderlib.cohort.counts import SkippedFile
from orderlib.cohort.notes import Notes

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
#: Marks a value that was written as a word, such as High, and so is already in its variable's unit.
FINAL_UNIT = "(final)"

#: Separates the person's id from the stay's in `patient`, where an event's row names its stay.
STAY_MARK = "\x1f"
#: A whole number saved as a float, as pandas does in a column with blanks. The id is the first group.
FLOAT_ID = r"^(-?(?:0|[1-9][0-9]*))[.,]0+$"


@dataclass(frozen=True)
class Seen:
    """What was seen in the tables besides their events, used to find settings that had no effect."""

    #: The names and codes in long tables that stand for no variable, each with how many numbers it has.
    unread: Mapping[str, int] = field(default_factory=dict)
    #: The columns and values of `keep_rows` and `drop_rows` that some row holds.
    matched: frozenset[tuple[str, str]] = frozenset()
    #: For each file whose rows those settings select, how many they leave in.
    selected: Mapping[str, int] = field(default_factory=dict)
    #: Whether some table has a column of end times, even an empty one.
    has_end_column: bool = False

    @classmethod
    def total(cls, parts: Sequence["Seen"]) -> "Seen":
        unread: Counter[str] = Counter()
        selected: Counter[str] = Counter()
        for part in parts:
            unread.update(part.unread)
            selected.update(part.selected)
        matched = frozenset(pair for part in parts for pair in part.matched)
        return cls(unread, matched, selected, any(part.has_end_column for part in parts))


@dataclass(frozen=True)
class Events:
    """The events and notes from one batch of rows. Without a `format`, there are only notes."""

    format: str = ""
    table: pl.DataFrame = field(default_factory=lambda: no_events())
    notes: Notes = field(default_factory=Notes)
    seen: Seen = field(default_factory=Seen)
    files: tuple[str, ...] = ()
    skipped: tuple[SkippedFile, ...] = ()
    simulated: bool = False
    #: The default `max_silence` of a format whose diaries and pump logs each cover different periods.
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
