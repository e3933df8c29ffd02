"""Read the data frames in R's .rds, .rda and .RData files as sheets."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl
from rdata.parser import CharFlags, RObject, RObjectType

from orderlib.cohort.files.datafile import MAX_FILE_BYTES, MAX_PACKING_RATIO, DataFile
from orderlib.cohort.files.decoding import LEGACY_ENCODING
from orderlib.cohort.files.r_objects import attributes, entries, named_entries, parse, unpacked
from orderlib.cohort.files.sheet import (
    MAX_COLUMNS,
    MAX_SHEETS,
    PREVIEW_ROWS,
    Blank,
    NoTable,
    Origin,
    Sheet,
    check_cells,
    make_sheet,
)
from orderlib.cohort.files.statistical import MISSING_CODE
from orderlib.cohort.files.typed_times import TimeType, instants, stays_number, time_texts
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import names_source
from orderlib.cohort.zones import zone_named
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

ROW_NAMES = "rownames"
NO_SINGLE_VALUE = "list or matrix in place of a value"
#: A POSIXlt is a list that begins with the second, minute, hour, day, month from 0 and year from 1900.
_CLOCK_PARTS = 6
_ZERO = datetime(1970, 1, 1)
#: tsibble's weeks, months and quarters count days, as a Date does.
_DATE_CLASSES = {"Date", "yearweek", "yearmonth", "yearquarter"}
_UNIT_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
#: The limit for attributes such as levels and labels. A factor with more levels is taken to be damaged.
_MOST_LEVELS = 3_000_000
#: The exceptions that a malformed R object can cause.
_FAULTS = (AttributeError, LookupError, TypeError, ValueError, ArithmeticError, RecursionError)


def read_frames(file: DataFile, settings: CohortSettings, preview: bool) -> list[Sheet]:
    """Each data frame that the file holds, alone or in a list, under its name."""
    data = unpacked(file)
    parsed = parse(file, data)
    reader = _Reader(file, settings, parsed.extra.encoding, len(data))
    try:
        with warnings.catch_warnings(action="ignore"):
            frames = list(reader.frames(parsed.object))
            chosen = [(name, frame) for name, frame in frames if name in settings.sheet]
            if settings.sheet and not chosen and len(frames) > 1:
                names = listed(name for name, _ in frames)
                raise file.error(f"there is no data frame {listed(settings.sheet)}. Set sheet to {names}.")
            sheets = [reader.sheet(name, frame, preview) for name, frame in chosen or frames]
    except InputError:
        raise
    except (*_FAULTS, pl.exceptions.PolarsError):
        raise file.error("a data frame in the R file is damaged. Save it again.") from None
    if not sheets:
        cause = "the R file holds no data frame. Make the table one with as.data.frame(), and save that."
        raise NoTable(str(file.error(cause)))
    return sheets


class _Reader:
    """Turns one file's objects into text."""

    def __init__(self, file: DataFile, settings: CohortSettings, native: str | None, size: int) -> None:
        self._file, self._settings, self._size = file, settings, size
        self._encodings = [each for each in (settings.encoding, native, "utf-8") if each]
        self._assumed_encoding = False
        self._sheets = self._cells = self._label_bytes = 0

    def frames(self, top: RObject) -> Iterator[tuple[str, RObject]]:
        saved = [(self._text(name) or "", item) for name, item in named_entries(top)]
        for name, item in saved or [("", top)]:
            if self._is_frame(item):
                yield name, item
            elif item.info.type is RObjectType.VEC and not self._words(item, b"class"):
                # A fitted model is a list too, and holds a copy of its data. It has a class.
                names = self._words(item, b"names")
                for at, inner in enumerate(item.value):
                    if self._is_frame(inner):
                        yield (names[at] if names else "") or f"{name or 'table'} {at + 1}", inner

    def sheet(self, name: str, frame: RObject, preview: bool) -> Sheet:
        header, columns = self._words(frame, b"names"), entries(frame, MAX_COLUMNS + 1)
        row_names = attributes(frame)[b"row.names"]
        height, are_numbered = self._height(row_names)
        self._count(height * max(len(columns), 1))
        header = header[: len(columns)]
        is_asked_for = names_source(ROW_NAMES, self._settings.patient_column or "")
        # Numeric row names are mostly the row numbers of a larger table that this one was taken from.
        may_be_ids = is_asked_for or isinstance(entries(row_names, 1), list)
        if may_be_ids and not are_numbered and ROW_NAMES not in header:
            header, columns = [ROW_NAMES, *header], [row_names, *columns]
        rows = min(height, PREVIEW_ROWS) if preview else height
        cells, blanks, labels = [], [], {}
        for at, (label, column) in enumerate(zip(header, columns, strict=True)):
            if (found := self._column(label, column, height, rows)) is None:
                blanks.append(Blank(at, tuple(range(1, rows + 1)), NO_SINGLE_VALUE))
                cells.append(pl.repeat(None, rows, dtype=pl.String, eager=True).alias(str(at)))
                continue
            texts, is_coded_missing, named = found
            if is_coded_missing.any():
                blanks.append(Blank(at, tuple(is_coded_missing.arg_true() + 1), MISSING_CODE))
            if named:
                labels[at] = named
            cells.append(texts.set(is_coded_missing, None).alias(str(at)))
        table = pl.DataFrame(cells).with_row_index("place", 1)
        origin = Origin(self._file, f'data frame "{printable(name)}", row' if name else "row", typed=True)
        sheet = make_sheet(origin, header, table, name, tuple(blanks))
        return replace(sheet, labels=labels, assumed_encoding=self._assumed_encoding)

    def _is_frame(self, item: RObject) -> bool:
        return "data.frame" in self._words(item, b"class") and bool(self._words(item, b"names"))

    def _height(self, row_names: RObject) -> tuple[int, bool]:
        """The number of rows, and whether they are just numbered, which R stores as NA and their count."""
        start = entries(row_names, 3)
        if isinstance(start, np.ndarray) and len(start) == 2 and np.ma.is_masked(start[0]):
            return abs(int(start[1])), True
        return len(entries(row_names, max(self._size, _MOST_LEVELS))), False

    def _count(self, cells: int) -> None:
        self._cells += cells
        self._sheets += 1
        check_cells(self._file, self._cells)
        if self._sheets > MAX_SHEETS:
            raise self._file.error(f"the file has more than {MAX_SHEETS:,} data frames. Bind them into one.")
        if self._cells > MAX_PACKING_RATIO * self._size:  # 1:n takes no room in the file.
            raise self._file.too_large()

    def _column(
        self, name: str, column: RObject, height: int, rows: int
    ) -> tuple[pl.Series, pl.Series, dict[str, str]] | None:
        """Return a column's cells, which of them are missing-value codes, and the labels of its codes.

        None for lists, matrices and lubridate's periods, which have no single value in a row.
        """
        classes, about = set(self._words(column, b"class")), attributes(column)
        stored = entries(column, max(height + 1, _CLOCK_PARTS))
        nowhere = pl.repeat(False, rows, eager=True)
        if "POSIXlt" in classes:
            return _clock_times(stored, rows), nowhere, {}
        values = None if stored is None or "Period" in classes else self._series(stored[:rows])
        if values is None or (b"dim" in about and len(stored) != height):
            return None
        if len(stored) != height:
            raise ValueError
        if "factor" in classes:
            levels = _texts(self._attribute(column, b"levels"))
            words = levels.gather((values - 1).cast(pl.UInt32))
            self._label_bytes += int(words.str.len_bytes().cast(pl.Int64).sum())
            if self._label_bytes > MAX_FILE_BYTES:  # A label is stored once, and written out in each row.
                raise self._file.too_large()
            return words, nowhere, {}
        if "integer64" in classes:
            whole = pl.Series(stored[:rows].view(np.int64))
            return _texts(whole.set(whole == np.iinfo(np.int64).min, None)), nowhere, {}
        texts = self._times(name, column, classes, values) if values.dtype.is_numeric() else None
        texts = _texts(values) if texts is None else texts

        # haven keeps SPSS's missing codes beside the column, and Stata's .a to .z within an NA.
        is_missing = _texts(values).is_in(_texts(self._attribute(column, b"na_values")).implode())
        if len(span := self._attribute(column, b"na_range")) == 2 and values.dtype.is_numeric():
            is_missing |= values.is_between(span[0], span[1])
        if isinstance(stored, np.ndarray) and stored.dtype == np.float64:
            is_missing |= pl.Series(np.isnan(stored[:rows]) & (stored[:rows].view(np.int64) >> 32 & 255 > 0))
        key = b"labels" if b"labels" in about else b"value.labels"
        names = self._words(about[key], b"names") if key in about else []
        named = zip(_texts(self._attribute(column, key)), map(str.strip, names), strict=False)
        return texts, is_missing.fill_null(False), {code: label for code, label in named if code and label}

    def _times(self, name: str, column: RObject, classes: set[str], values: pl.Series) -> pl.Series | None:
        """Format a column of dates, times or durations as text. Return None for any other class."""
        values = values.cast(pl.Float64).fill_nan(None)
        if classes & _DATE_CLASSES:
            return time_texts(values, TimeType("day", _ZERO))
        if classes & {"yearmon", "yearqtr"}:
            return time_texts(((values - _ZERO.year) * 12).round(), TimeType("month", _ZERO))
        if "POSIXct" in classes:
            return _instants_or_dates(values, next(iter(self._words(column, b"tzone")), ""))
        if classes & {"difftime", "Duration", "ITime"}:
            unit = self._words(column, b"units")[0] if "difftime" in classes else "secs"
            length = TimeType("length", unit=_UNIT_SECONDS[unit])
            return None if stays_number(name, length, self._settings) else time_texts(values, length)
        return None

    def _attribute(self, item: RObject, name: bytes) -> pl.Series:
        stored = entries(attributes(item).get(name), _MOST_LEVELS)
        values = None if stored is None else self._series(stored)
        return pl.Series([], dtype=pl.String) if values is None else values

    def _words(self, item: RObject, name: bytes) -> list[str]:
        if name not in attributes(item):
            return []
        return _texts(self._attribute(item, name)).fill_null("").to_list()

    def _series(self, stored: Any) -> pl.Series | None:
        """Numbers, truth values or text, with null for NA. None for entries of any other kind."""
        if isinstance(stored, np.ndarray):
            if stored.dtype.kind == "c":
                return None
            return pl.Series(np.ma.getdata(stored)).set(pl.Series(np.ma.getmaskarray(stored)), None)
        distinct = {id(each): each for each in stored}
        if any(each.info.type is not RObjectType.CHAR for each in distinct.values()):
            return None
        texts = {key: self._text(each) for key, each in distinct.items()}
        return pl.Series([texts[id(each)] for each in stored], dtype=pl.String)

    def _text(self, item: RObject) -> str | None:
        if item.value is None:
            return None
        stored: bytes = item.value
        if item.info.gp & CharFlags.LATIN1:  # R itself takes this mark to mean Windows' superset.
            return stored.decode("cp1252", "replace")
        for encoding in ["utf-8"] if item.info.gp & CharFlags.UTF8 else self._encodings:
            with suppress(LookupError, ValueError):
                return stored.decode(encoding)
        self._assumed_encoding = True
        return stored.decode(LEGACY_ENCODING, "replace")


def _texts(values: pl.Series) -> pl.Series:
    """Convert values to text, dropping the .0 of whole numbers so that the id 7.0 reads as 7."""
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return values.cast(pl.String)


def _clock_times(parts: list[RObject], rows: int) -> pl.Series:
    """Format a POSIXlt as the local time that it holds."""
    second, minute, hour, day, month, year = (
        pl.Series(np.ma.filled(entries(part, rows).astype(float), np.nan)) for part in parts[:_CLOCK_PARTS]
    )
    firsts = time_texts((year + 1900 - _ZERO.year) * 12 + month, TimeType("month", _ZERO))
    days = firsts.str.to_date("%Y-%m-%d", strict=False).to_physical() + day - 1
    return time_texts(((days * 24 + hour) * 60 + minute) * 60 + second, TimeType("date", _ZERO))


def _instants_or_dates(seconds: pl.Series, zone: str) -> pl.Series:
    """Format times in UTC, or as dates if all are midnights in the column's own zone, as R prints them."""
    declared = TimeType("utc", _ZERO)
    texts = time_texts(seconds, declared)
    with suppress(ValueError, OverflowError):  # The zone is unknown, or a time lies at the calendar's end.
        rules, times = zone_named(zone), instants(seconds, declared)
        dates = {}
        for time in times.drop_nulls().unique():
            local = rules.fromutc(time.replace(tzinfo=rules))
            if local.hour or local.minute or local.second or local.microsecond:
                return texts
            dates[time] = local.date().isoformat()
        if dates:
            return times.replace_strict(dates, default=texts, return_dtype=pl.String).fill_null(texts)
    return texts
