"""Parse times as people write them. The order of day and month is evident or declared, never guessed."""

import re
from datetime import datetime, timedelta

import polars as pl

from orderlib.cohort.cells.durations import clock_seconds
from orderlib.cohort.events import GRID_ORIGIN, TIME
from orderlib.cohort.files.sheet import Origin, Unproved, by_file
from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.errors import InputError
from orderlib.phrases import printable

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? )?"
_DATE = r"(?<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(?<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+"
_CLOCK = r"(?<hour>\d{1,2})[:.h](?<minute>\d\d)(?:[:.](?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
_ZONE = r"(?<zone>z|utc|gmt|(?:utc|gmt)? ?(?<sign>[-+])(?<zone_hour>\d\d?)(?::?(?<zone_minute>\d\d))?)"
_STAMP = (
    rf"^{_WEEKDAY}{_DATE}(?<c>\d{{1,4}})\.?"
    rf"(?:(?:t|_|,? (?:at |- )?){_CLOCK} ?(?:(?<half>[ap])\.?m\.?)? ?{_ZONE}?)?$"
)

#: For each `time_format` that is a number: its zero, the seconds in one unit, and whether it is in UTC.
_NUMERIC = {
    "unix": (datetime(1970, 1, 1), 1.0, True),
    "unix-ms": (datetime(1970, 1, 1), 1e-3, True),
    "excel": (datetime(1899, 12, 30), 86_400.0, False),
    **{name: (GRID_ORIGIN, seconds, False) for name, seconds in ELAPSED_SECONDS.items()},
}
_UNIX = {"unix": r"^[12]\d{9}([.,]\d+)?$", "unix-ms": r"^[12]\d{12}$"}
#: About 3,000 years. A larger number is not read as a time.
_MAX_SECONDS = 1e11
_CURE = "Expected ISO 8601, such as 2031-03-14T08:00:00 (YYYY-MM-DDThh:mm:ss). Correct it, or set time_format"


def parse_times(
    cells: pl.Series,
    places: pl.Series,
    origin: Origin,
    time_format: str | None = None,
    *,
    day_first: bool = False,
) -> pl.DataFrame:
    """Parse trimmed cells into the columns `time`, `zoned` and `dateonly`. A blank gives a null time.

    `day_first` is for a format that fixes the order. Raises InputError for the first cell that is not a time.
    """
    rows = pl.DataFrame({"text": cells, "place": places})
    parsed = _by_format(cells, time_format or _unix_format(cells) or _iso_format(cells), origin)
    if parsed["time"].null_count() == cells.null_count():
        return parsed
    return by_file(rows, lambda part: _proved_by_file(part, origin, time_format, day_first))


def _proved_by_file(
    rows: pl.DataFrame, origin: Origin, time_format: str | None, day_first: bool
) -> pl.DataFrame:
    """Parse one file's times together, since its clear dates show how to read its ambiguous ones."""
    cells = rows["text"]
    numeric = _unix_format(cells) or _spreadsheet_format(cells)
    parsed = _by_format(cells, time_format or numeric or _iso_format(cells), origin)
    rows = rows.select("text", "place").hstack(parsed)
    left = rows.filter(pl.col("time").is_null() & pl.col("text").is_not_null())
    if left.is_empty():
        return parsed
    spellings = left.unique("text", keep="first", maintain_order=True).select("text", "place")
    found = _by_spelling(spellings, origin, time_format, day_first)
    rows = rows.join(found, on="text", how="left", suffix="_found", maintain_order="left")
    return rows.select(pl.coalesce(f"{name}_found", name).alias(name) for name in parsed.columns)


def looks_like_time(text: str) -> bool:
    """Whether a cell is spelt as a date, with or without a time of day."""
    return bool(_tidy(pl.Series([text])).str.contains(_STAMP).item())


def _iso_format(cells: pl.Series) -> str:
    """Choose the form of ISO 8601 to try first. Cells that do not fit it go to the slower parser."""
    example = cells.drop_nulls().head(1).str.join().item()
    if re.fullmatch(r"\d{4}-\d\d-\d\d", example):
        return "%Y-%m-%d"
    if re.fullmatch(r"\d{4}-\d\d", example):
        return "%Y-%m"
    example, zones = re.subn(r"(?<=:\d\d)([.\d]*)(Z|[-+]\d\d:\d\d)$", r"\1", example)
    seconds = (":%S" if example.count(":") > 1 else "") + ("%.f" if "." in example else "")
    return f"%Y-%m-%d{' ' if ' ' in example else 'T'}%H:%M{seconds}{'%#z' if zones else ''}"


def _unix_format(cells: pl.Series) -> str | None:
    """Recognise Unix time in seconds or milliseconds, if the size of every cell leaves no doubt."""
    return next((name for name, pattern in _UNIX.items() if _all_fit(cells, pattern)), None)


def _spreadsheet_format(cells: pl.Series) -> str | None:
    """Recognise a spreadsheet's count of days from 1900.

    Some must have a fraction, or they could be anything.
    """
    is_serial = _all_fit(cells, r"^[3-6]\d{4}([.,]\d+)?$")
    return "excel" if is_serial and cells.str.contains(r"[.,]\d*[1-9]").any() else None


def _all_fit(cells: pl.Series, pattern: str) -> bool:
    filled = cells.drop_nulls()
    return filled.head(1).str.contains(pattern).any() and filled.str.contains(pattern).all()


def _by_format(cells: pl.Series, time_format: str, origin: Origin) -> pl.DataFrame:
    text = pl.col("text")
    if time_format in _NUMERIC:
        zero, unit, zoned = _NUMERIC[time_format]
        seconds = text.str.replace(",", ".").cast(pl.Float64, strict=False) * unit
        if (
            time_format in ELAPSED_SECONDS
        ):  # 1:30 could be minutes and seconds, and 1:30:00 is never in doubt.
            in_hours = (text.str.count_matches(":") > 1) | (time_format == "hours")
            seconds = pl.coalesce(seconds, pl.when(in_hours).then(clock_seconds(text)))
        seconds = seconds.round()
        seconds = pl.when(seconds.abs() < _MAX_SECONDS).then(seconds).cast(pl.Int64)
        time, dateonly = pl.lit(zero) + pl.duration(seconds=seconds), False
    elif "%" not in time_format:
        raise _unusable(time_format, origin)
    else:
        zoned = any(code in time_format for code in ("%z", "%:z", "%#z"))
        time = text.str.to_datetime(time_format, strict=False, time_unit="us").dt.replace_time_zone(None)
        dateonly = not any(code in time_format for code in ("%H", "%I", "%T", "%R", "%k", "%l", "%s"))
    # %Y also takes two digits, and would put 14/03/31 in the year 31.
    time = pl.when(time.dt.year().is_between(1000, 9998)).then(time).cast(TIME)
    try:
        return cells.to_frame("text").select(time=time, zoned=pl.lit(zoned), dateonly=pl.lit(dateonly))
    except pl.exceptions.PolarsError:
        raise _unusable(time_format, origin) from None


def _unusable(time_format: str, origin: Origin) -> InputError:
    return origin.file.error(
        f"time_format = {time_format!r} is not a usable format. Write it like "
        f'"%d/%m/%Y %H:%M", or as one of {", ".join(_NUMERIC)}.'
    )


def _tidy(cells: pl.Series) -> pl.Series:
    """Normalise a time's text to lower case and single spaces, and put separators into 20310314T0800."""
    text = (
        cells.str.normalize("NFKC")
        .str.to_lowercase()
        .str.replace_all(r"\s+", " ")
        .str.replace_all("[−–‑]", "-")
    )
    text = text.str.replace(r"^((?:19|2\d)\d\d)(\d\d)(\d\d)$", "${1}-${2}-${3}")
    text = text.str.replace(r"^((?:19|2\d)\d\d)(\d\d)(\d\d)[t _]?(\d\d):?(\d\d)", "${1}-${2}-${3} ${4}:${5}")
    text = text.str.replace(r"^(\d\d)([a-z]{3})(\d{4})[: ]?", "${1} ${2} ${3} ").str.strip_chars()  # SAS
    return text.str.replace(r"( \d\d:\d\d)(\d\d)", "${1}:${2}")


def _by_spelling(rows: pl.DataFrame, origin: Origin, declared: str | None, day_first: bool) -> pl.DataFrame:
    rows = rows.hstack(_tidy(rows["text"]).str.extract_groups(_STAMP).struct.unnest())
    a, b, c = (pl.col(name).cast(pl.Int32, strict=False) for name in "abc")
    year_first = pl.col("a").str.contains(r"^\d{4}$")
    year_last = pl.col("c").str.len_chars() == 4
    numeric = rows.filter(year_last & a.is_not_null() & b.is_not_null() & ~year_first)
    if declared and not day_first:
        day_first = declared.find("%d") < declared.find("%m")
        year_last &= (
            a.is_null()
            | b.is_null()
            | ("%d" in declared and "%m" in declared and not declared.startswith("%Y"))
        )
    elif not day_first:
        day_first = _proved_day_first(numeric, origin)

    named_a, named_b = _month_number("a"), _month_number("b")
    day_leads = named_b.is_not_null() | (named_a.is_null() & day_first)
    year = pl.when(year_first).then(a).when(year_last).then(c)
    month = pl.when(year_first | day_leads).then(pl.coalesce(named_b, b)).otherwise(pl.coalesce(named_a, a))
    day = pl.when(year_first).then(c).when(day_leads).then(a).otherwise(b)
    date = pl.concat_str(year, month, day, separator="-").str.to_date("%Y-%m-%d", strict=False)
    time = pl.when(year.is_between(1000, 9998)).then(date.cast(TIME) + _time_of_day())
    rows = rows.with_columns(time=time, zoned=pl.col("zone").is_not_null(), dateonly=pl.col("hour").is_null())

    bad = rows.filter(pl.col("time").is_null())
    if not bad.is_empty():
        text, place = bad.select("text", "place").row(0)
        raise origin.error(place, "{value} is not a valid time. " + _cure(text, declared, day_first), text)
    return rows.select("text", "time", "zoned", "dateonly")


def _month_number(column: str) -> pl.Expr:
    numbers = {name: number for number, name in enumerate(_MONTHS, 1)}
    return pl.col(column).str.head(3).replace_strict(numbers, default=None, return_dtype=pl.Int32)


def _time_of_day() -> pl.Expr:
    """Compute the time since midnight, in UTC or on the local clock. An impossible time gives null."""
    hour, minute, second, zone_hour, zone_minute = (
        pl.col(name).cast(pl.Int64, strict=False).fill_null(0)
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = pl.col("half")
    hour_ok = pl.when(half.is_null()).then(hour * 3600 + minute * 60 + second <= 86_400).otherwise(hour <= 12)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    offset = (zone_hour * 60 + zone_minute) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    micro = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False).fill_null(0)
    valid = hour_ok & (minute < 60) & (second <= 60) & (zone_hour <= 14) & (zone_minute < 60)
    since_midnight = pl.duration(hours=hour, minutes=minute - offset, seconds=second, microseconds=micro)
    return pl.when(valid).then(since_midnight)


def _proved_day_first(numeric: pl.DataFrame, origin: Origin) -> bool:
    """Find whether the day comes first in dates like 14/03/2031. Refuse a file that does not settle it."""
    a, b = pl.col("a").cast(pl.Int32), pl.col("b").cast(pl.Int32)
    open_to_doubt = numeric.filter(a != b, a <= 12, b <= 12)
    day_leads, month_leads = numeric.filter(a > 12), numeric.filter(b > 12)
    if day_leads.height and month_leads.height:
        text, place = min(day_leads, month_leads, key=len).select("text", "place").row(0)
        cause = "{value} has day and month in another order than the file's other dates. " + _CURE + "."
        raise origin.error(place, cause, text)
    day_first = not day_leads.is_empty()
    proved = day_leads.height + month_leads.height > 0
    if open_to_doubt.height and not (proved and _is_compact(numeric, day_first)):
        text, place = open_to_doubt.select("text", "place").row(0)
        cause = "{value} can be read day first or month first, and that is never guessed. "
        raise Unproved.of(origin.error(place, cause + _cure(text, None, False), text))
    return day_first


def _is_compact(numeric: pl.DataFrame, day_first: bool) -> bool:
    """Check the order of day and month.

    If the other order gives a shorter record, the evidence may be a typo.
    """
    dates = numeric.select(pl.concat_str("a", "b", "c", separator=" ")).to_series()
    orders = ("%d %m %Y", "%m %d %Y") if day_first else ("%m %d %Y", "%d %m %Y")
    proved, other = (dates.str.to_date(order, strict=False) for order in orders)
    if other.null_count() > 0.01 * len(other):
        return True
    spans = [(days - days.min()).max() for days in (proved.drop_nulls(), other.drop_nulls())]
    return not (isinstance(spans[0], timedelta) and isinstance(spans[1], timedelta)) or spans[0] <= spans[1]


def _cure(text: str, declared: str | None, day_first: bool) -> str:
    if declared != "hours" and pl.select(clock_seconds(pl.lit(text))).item() is not None:
        return (
            'If it counts hours and minutes from some start, set time_format = "hours". If it is a time of '
            "day, name the date's column too in time_column."
        )
    if declared:
        return f"Expected the format {printable(declared)}." + (
            "" if day_first else " Correct it, or change time_format."
        )
    if text.replace(".", "", 1).lstrip("-").isdigit():
        return f"{_CURE} to what the number counts: {', '.join(_NUMERIC)}."
    parts = _tidy(pl.Series([text])).str.extract_groups(_STAMP).item()
    if not parts or not (parts["a"] or "").isdigit() or len(parts["a"]) > 2 or not parts["b"].isdigit():
        return f'{_CURE}, such as time_format = "%d/%m/%Y %H:%M".'
    if day_first and len(parts["c"]) == 4:
        return "Expected day, month, year and the time of day, such as 14-03-2031 08:00:00. Correct it."
    mark = text.lstrip("0123456789")[:1]
    rest = "%Y" if len(parts["c"]) == 4 else "%y"
    if parts["hour"]:
        rest += " %I:%M" if parts["half"] else " %H:%M"
        rest += (":%S" if parts["second"] else "") + (" %p" if parts["half"] else "")
    return (
        f'{_CURE} = "%d{mark}%m{mark}{rest}" for day first, or time_format = "%m{mark}%d{mark}{rest}" '
        "for month first."
    )
