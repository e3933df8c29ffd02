"""Codes a text column as a category, and detects columns that are really numbers, times or ids."""

import math
import re
from dataclasses import dataclass
from datetime import date, time, timedelta

import numpy as np

from orderlib.errors import InputError
from orderlib.phrases import printable

#: What numpy and pandas make of a missing value when they turn it into text. "nan" reads as a number.
_HOLES = ("", "<NA>", "NaT")
_TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}(\D|$)|\d\d?:\d\d")
_SPELT_NUMBER = re.compile(r"[<>≤≥]?=? ?[-+−]?\d[\d.,' ]*")
#: A column with more distinct values is not a category if most occur once, or are numbers with a unit.
_MANY = 20
_NO_LABELS = (date, time, timedelta, np.datetime64, np.timedelta64, complex, list, dict, set, np.ndarray)


@dataclass(frozen=True, eq=False)
class Coded:
    values: np.ndarray  #: the numbers, or a code for each label; NaN in a hole
    has_words: bool = False
    doubt: str | None = None  #: why it may not be a category, and what to do
    labels: tuple[str, ...] = ()  #: what the codes stand for


def not_numeric(place: str) -> InputError:
    return InputError(f"{place} is not numeric, and is not a category either. Leave out ids and times.")


def code_column(cells: np.ndarray, lengths: tuple[int, ...], role: str, name: str, typed: bool) -> Coded:
    """Read one variable's cells of all series. `typed` says that they came in a categorical type."""
    codes: dict[str | float, int] = {}
    place = f"{role}, column {name},"
    labels = (_label(cell, place) for cell in cells)
    coded = np.array([-1 if label is None else codes.setdefault(label, len(codes)) for label in labels])
    if not any(isinstance(label, str) for label in codes):
        return Coded(np.array([*codes, np.nan])[coded])

    series = np.repeat(np.arange(len(lengths)), lengths)
    doubt = None if typed else _misread(list(codes), coded, series, role, name)
    if doubt is None and _identifies(coded[coded >= 0], series[coded >= 0]):
        doubt = (
            f"{place} is not numeric, and looks like an id or free text: its values seldom or never "
            "repeat. Leave it out; for a frame of all patients, use data= and patient=."
        )
    return Coded(
        np.where(coded < 0, np.nan, coded),
        True,
        doubt,
        tuple(f"{each:.15g}" if isinstance(each, float) else each for each in codes),
    )


def _label(cell: object, place: str) -> str | float | None:
    if cell is None:
        return None
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
    if text in _HOLES:
        return None
    if isinstance(cell, _NO_LABELS):
        raise not_numeric(place)
    try:
        number = float(cell) if isinstance(cell, bool | np.bool_) else float(text)
    except ValueError:
        return text
    return None if math.isnan(number) else number


def _misread(
    labels: list[str | float], coded: np.ndarray, series: np.ndarray, role: str, name: str
) -> str | None:
    """Describe the first value that shows the column to hold numbers or times, if there is one."""
    has_numbers = any(isinstance(label, float) for label in labels)
    for code, word in enumerate(labels):
        if not isinstance(word, str):
            continue
        if _TIME.match(word):
            cause = "a date or a time. Leave it out; with data=, name it as time="
        elif has_numbers:
            cause = "among numbers. Correct it, or put NaN for a value that is missing"
        elif _SPELT_NUMBER.fullmatch(word) or (len(labels) > _MANY and _SPELT_NUMBER.match(word)):
            cause = "a number written as text. Convert the column to numbers"
        else:
            continue
        at = int(np.argmax(coded == code))
        row = at - np.searchsorted(series, series[at])
        found = f"row {row} holds {printable(word, 40)!r}"
        return f"{role}[{series[at]}], column {name}, is not numeric: {found}, {cause}."
    return None


def _identifies(codes: np.ndarray, series: np.ndarray) -> bool:
    """Tell whether a column looks like an id: each value fills one run of rows, or most occur once."""
    levels = int(codes.max()) + 1
    runs = 1 + np.count_nonzero((np.diff(codes) != 0) | (np.diff(series) != 0))
    return bool(runs == levels > 1 or levels > max(_MANY, len(codes) / 2))
