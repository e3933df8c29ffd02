"""Classify a column of text cells by the kind of values that it holds, such as numbers, dates or labels."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from orderlib.cohort.cells.durations import clock_seconds
from orderlib.cohort.cells.numbers import MISSING, NOTHING, is_listed
from orderlib.cohort.cells.times import looks_like_time, parse_times
from orderlib.cohort.files.sheet import Origin
from orderlib.errors import InputError

Kind = Literal["empty", "number", "pair", "date", "clock", "label"]
DAY_SECONDS = 86_400.0
#: A column is of a kind if this share of its filled cells is. The rest are words such as "ERR".
_MOSTLY = 0.8
_NUMBER = r"^(?:[<>≤≥]=? ?)?([-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?) ?%?$"
_PAIR = r"^\d+([.,]\d+)? ?/ ?\d+([.,]\d+)?$"
_CLOCK = r"(?i)^-?\d{1,4}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?$"
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)(?:(,? |T)\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?)?")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    kind: Kind
    text: pl.Series
    #: Its numbers, or the seconds of its dates and clocks. NaN in any other cell.
    numbers: np.ndarray
    time_format: str | None = None
    #: The format with day and month the other way round, where the dates allow that too.
    other_format: str | None = None

    @cached_property
    def codes(self) -> np.ndarray:
        """For each cell the rank of its value, from 0; -1 where it has none."""
        values = self.text if self.kind in ("label", "pair") else pl.Series(self.numbers, nan_to_null=True)
        return values.rank("dense").cast(pl.Int64).fill_null(0).to_numpy() - 1

    @cached_property
    def known(self) -> np.ndarray:
        return self.codes >= 0

    @cached_property
    def distinct(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @cached_property
    def is_whole(self) -> bool:
        return self.kind == "number" and bool((self.numbers[self.known] % 1 == 0).all())

    @property
    def is_unique(self) -> bool:
        return self.distinct == len(self.text)

    @property
    def words(self) -> list[str]:
        """The distinct cells that are not numbers, in a column of numbers."""
        if self.kind != "number":
            return []
        return self.text.filter(~self.known).drop_nulls().unique().sort().to_list()


def as_column(name: str, cells: pl.Series, origin: Origin, missing: Sequence[str] = ()) -> Column:
    """Classify and parse a column. `missing` are the user's further words for a missing value."""
    blanks = [word for word in (*MISSING, *missing) if word not in NOTHING]
    text = pl.select(pl.when(~is_listed(pl.lit(cells), blanks)).then(pl.lit(cells))).to_series()
    filled = text.drop_nulls()
    label = Column(name, "label", text, np.full(len(text), np.nan))
    if filled.is_empty():
        return replace(label, kind="empty")
    examples = filled.gather_every(max(len(filled) // 2_000, 1))

    def mostly(pattern: str) -> bool:
        return examples.str.contains(pattern).sum() >= _MOSTLY * len(examples)

    if mostly(_CLOCK):
        return replace(label, kind="clock", numbers=_clock(text))
    if mostly(r"^(19|20)\d\d-(0[1-9]|1[0-2])$"):
        seconds = (text + "-01").str.to_datetime("%Y-%m-%d", strict=False).dt.epoch("s")
        return replace(label, kind="date", numbers=seconds.cast(pl.Float64).to_numpy(), time_format="%Y-%m")
    may_be_date = mostly(r"^(19|20)\d{6}$|^[12]\d{9}(\d{3})?(\.\d+)?$") or (
        mostly(r"\d.*[-/. :a-zA-Z].*[-/. :a-zA-Z].*\d") and looks_like_time(examples[len(examples) // 2])
    )
    if may_be_date and (dates := _as_dates(label, origin)):
        return dates
    if mostly(_NUMBER):
        digits = text.str.extract(_NUMBER)
        if digits.str.contains(r",\d*\.|,.*,").any():
            digits = digits.str.replace_all(",", "")
        elif digits.str.contains(r"\.\d*,").any():
            digits = digits.str.replace_all(".", "", literal=True)
        numbers = digits.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
        if (np.abs(numbers) < 2**53).sum() >= len(filled) / 2:  # Longer ones are ids, which need every digit.
            return replace(label, kind="number", numbers=np.where(np.abs(numbers) < 1e30, numbers, np.nan))
    return replace(label, kind="pair") if mostly(_PAIR) else label


def _clock(text: pl.Series) -> np.ndarray:
    cell = pl.lit(text).str.to_lowercase()
    seconds = clock_seconds(cell.str.replace(r" ?[ap]m$", ""))
    half = DAY_SECONDS / 2
    twelve = seconds % half + half * cell.str.ends_with("pm")
    return pl.select(pl.when(cell.str.ends_with("m")).then(twelve).otherwise(seconds)).to_series().to_numpy()


def _as_dates(column: Column, origin: Origin) -> Column | None:
    """Parse a column as dates. If day and month are ambiguous, prefer the order with the shorter record."""
    found = []
    for time_format in _formats(column.text.drop_nulls()):
        with suppress(InputError):
            places = pl.int_range(len(column.text), eager=True)
            times = parse_times(column.text, places, origin, time_format)["time"]
            seconds = times.dt.epoch("s").cast(pl.Float64).to_numpy()
            found.append(replace(column, kind="date", numbers=seconds, time_format=time_format))
    found.sort(key=lambda each: np.nanmax(each.numbers) - np.nanmin(each.numbers))
    if len(found) > 1:
        return replace(found[0], other_format=found[1].time_format)
    return found[0] if found else None


def _formats(filled: pl.Series) -> list[str | None]:
    """List explicit formats to try, since one file alone may not show the order of day and month."""
    spelt = _YEAR_LAST.fullmatch(filled[int(filled.str.len_chars().arg_max() or 0)])
    if not spelt:
        return [None]
    mark, year, gap, seconds, half = spelt.groups()
    rest = "%Y" if len(year) == 4 else "%y"
    if gap:
        rest += (
            f"{gap}{'%I' if half else '%H'}:%M{':%S' if seconds else ''}{half[:-2] + '%p' if half else ''}"
        )
    return [f"%d{mark}%m{mark}{rest}", f"%m{mark}%d{mark}{rest}"]


def combined(*codes: np.ndarray) -> np.ndarray:
    """Give each distinct combination of several codes one code, counted from 0."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for each in codes:
        joint = np.unique(joint * (int(each.max(initial=0)) + 2) + each + 1, return_inverse=True)[1]
    return joint


def varying_share(column: Column, groups: np.ndarray) -> float:
    """Compute the share of groups in which the column varies, among those with two or more values."""
    rows = column.known & (groups >= 0)
    group, code = groups[rows], column.codes[rows]
    some = np.zeros(int(group.max(initial=0)) + 1, dtype=np.int64)
    some[group] = code
    varying = int(np.count_nonzero(np.bincount(group, weights=code != some[group])))
    return varying / max(int((np.bincount(group) > 1).sum()), 1)


def share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else 0.0
