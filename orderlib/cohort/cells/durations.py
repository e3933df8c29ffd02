"""Parse durations, written as h:mm or h:mm:ss with any number of hours, or as a number of a known unit."""

import re
from collections.abc import Sequence

import polars as pl

from orderlib.cohort.cells.numbers import MISSING, is_listed
from orderlib.cohort.files.sheet import Origin

_SECONDS = {"ms": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3_600.0, "days": 86_400.0}
_SPELLINGS = {
    "ms": "ms|msec|milliseconds?",
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|days?",
}
_CLOCK = (
    r"^(?<sign>[-+−])?(?<hours>[0-9]{1,7}):(?<minutes>[0-5][0-9])(?::(?<seconds>[0-5][0-9](?:[.,][0-9]+)?))?$"
)
#: Spreadsheets store a duration of under a day as a time on 30 or 31 December 1899.
_SPREADSHEET_DAY = r"^1899-12-3[01][T ]"
#: About 300 years. A longer duration is refused.
_LONGEST_SECONDS = 1e10


def clock_seconds(text: pl.Expr) -> pl.Expr:
    """Convert text such as 25:10 or -0:30:15 to seconds. Any other text gives null."""
    parts = text.str.replace(_SPREADSHEET_DAY, "").str.extract_groups(_CLOCK).struct
    hours, minutes, seconds = (
        parts.field(name).str.replace(",", ".").cast(pl.Float64) for name in ("hours", "minutes", "seconds")
    )
    sign = pl.when(parts.field("sign").is_in(["-", "−"])).then(-1).otherwise(1)
    return sign * (hours * 3_600 + minutes * 60 + seconds.fill_null(0))


def unit_in_header(label: str) -> str | None:
    """Find the unit of time in a column name such as "Duration (mins)" or "length_h"."""
    for unit, spellings in _SPELLINGS.items():
        if re.search(rf"(?i)(^|[\s_(\[])({spellings})[)\]]?$", label):
            return unit
    return None


def parse_durations(
    cells: pl.Series, places: pl.Series, origin: Origin, unit: str | None, missing: Sequence[str] = ()
) -> pl.Series:
    """Parse each cell as a duration. A blank gives null, and any other bad cell raises InputError."""
    text = pl.col("text")
    rows = pl.DataFrame({"text": cells, "place": places})
    rows = rows.with_columns(text=pl.when(~is_listed(text, [*MISSING, *missing])).then(text))
    number = text.str.replace(",", ".").cast(pl.Float64, strict=False)
    # 1:30 in a column of minutes could be minutes and seconds.
    in_hours = (text.str.count_matches(":") > 1) | (unit in (None, "hours", "days"))
    # 1,440 could be the minutes in a day, with a thousands separator, so it is not read as 1.44.
    plain = ~text.str.contains(r"^[1-9]\d{0,2},\d{3}$") | origin.semicolons
    seconds = pl.coalesce(
        pl.when(in_hours).then(clock_seconds(text)),
        pl.when(plain).then(number * _SECONDS[unit] if unit else None),
    )
    rows = rows.with_columns(seconds=pl.when(seconds.abs() < _LONGEST_SECONDS).then(seconds))
    bad = rows.filter(text.is_not_null() & pl.col("seconds").is_null())
    if not bad.is_empty():
        cure = (
            f"Write h:mm:ss, or a plain number of {unit}."
            if unit
            else f"Write h:mm:ss, or set duration_unit to what a number counts: {', '.join(_SECONDS)}."
        )
        raise origin.error(bad["place"][0], "{value} is not a length of time. " + cure, bad["text"][0])
    microseconds = (pl.col("seconds") * 1e6).round().cast(pl.Int64)
    return rows.select(pl.duration(microseconds=microseconds)).to_series()
