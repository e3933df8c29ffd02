"""Convert the dates, times and durations that statistical programs store as numbers into text."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np
import polars as pl

from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import names_source, plain_name

#: A "clock" format shows a time of day or a length of time, but may be put on a full date and time too.
#: A "date" is stored in seconds, and a "day" in days. "leap" counts leap seconds too.
Kind = Literal["day", "week", "month", "year", "date", "datetime", "leap", "utc", "length", "clock"]


@dataclass(frozen=True)
class TimeType:
    """What a column's numbers count from `zero`. `unit` is in seconds, or in months for months and years."""

    kind: Kind
    zero: datetime = datetime(1960, 1, 1)
    unit: float = 1.0


_SPSS_ZERO = datetime(1582, 10, 14)
#: By program: the families of display formats, and what each family's numbers count.
_FAMILIES = {
    "Stata": {
        r"%-?t[cC](HH|Hh|hH|hh|MM|mm|SS|ss|\.s|[aApP]\.?[mM]|[^A-Za-z])+s*": TimeType("clock", unit=1e-3),
        r"%-?tc.*": TimeType("datetime", unit=1e-3),
        r"%-?tC.*": TimeType("leap", unit=1e-3),
        r"%-?t?d.*": TimeType("day"),
        r"%-?tw.*": TimeType("week"),
        r"%-?tm.*": TimeType("month"),
        r"%-?tq.*": TimeType("month", unit=3),
        r"%-?th.*": TimeType("month", unit=6),
        r"%-?ty.*": TimeType("year", unit=12),
    },
    "SAS": {
        r"(B|E|IS)8601D[XZ]": TimeType("utc"),
        r"DATETIME|DATEAMPM|MDYAMPM|(B|E|IS)8601(DT|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT": TimeType("datetime"),
        r"DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|(B|E|IS)8601DN": TimeType("date"),
        r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIME|NLTIMAP": TimeType("clock"),
        r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAY"
        r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|(B|E|IS)8601DA"
        r"|NLDATE[A-Z]*|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)|J?NENGO|MINGUO|H(EB)?DATE": TimeType("day"),
    },
    "SPSS": {
        r"[AEJS]?DATE|QYR|MOYR|WKYR": TimeType("date", _SPSS_ZERO),
        r"DATETIME|YMDHMS": TimeType("datetime", _SPSS_ZERO),
        r"[DM]?TIME": TimeType("length"),
    },
}
#: The months that began just after a leap second. None has been added since, and they are to be abolished.
_LEAP_MONTHS = (
    *(f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)),
    *(f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)),
)
#: Ten years. No duration is so long, and a real date and time lies further than this from 1960.
_LONGEST_CLOCK_SECONDS = 3e8
#: Beyond any date of four digits, and small enough to count in milliseconds.
_MOST_SECONDS = 4e11
_DAY_SECONDS = 86_400


def declared_type(program: str, display: str | None) -> TimeType | None:
    """The type of time that a display format such as DATETIME22.3 declares, whatever its width or details."""
    name = display or ""
    if program != "Stata":
        name = name.upper().rstrip("0123456789. ")
    return next((each for family, each in _FAMILIES[program].items() if re.fullmatch(family, name)), None)


def stays_number(name: str, declared: TimeType, settings: CohortSettings) -> bool:
    """Whether the column is a variable that holds a year or a length of time, such as the hours of sleep."""
    if declared.kind not in ("year", "length", "clock"):
        return False
    variables = settings.all_variables()
    sources = [source for variable in variables for source in variable.sources]
    for table in settings.tables:
        sources += [source for given in table.variables.values() for each in given for source in each.source]
    names = {plain_name(variable.name) for variable in variables if not variable.sources}
    return plain_name(name) in names or any(names_source(name, source) for source in sources)


def time_texts(numbers: pl.Series, declared: TimeType) -> pl.Series:
    """Format times as ISO 8601, and durations as h:mm:ss. A week, month or year becomes its first day.

    An impossible time becomes text that says so, which is refused with its place if the column is used.
    """
    numbers = numbers.cast(pl.Float64).fill_nan(None).alias("number")
    kind = declared.kind
    if kind == "clock":
        is_long = (numbers.abs() * declared.unit > _LONGEST_CLOCK_SECONDS).sum() > numbers.count() / 2
        kind = "datetime" if is_long else "length"
    if kind == "length":
        text = _length(_milliseconds(pl.col("number") * declared.unit))
    elif kind in ("week", "month", "year"):
        text = _first_day(declared).dt.to_string("%Y-%m-%d")
    else:
        time = instants(numbers, declared)
        is_date = kind == "day" or (kind == "date" and (time == time.dt.truncate("1d")).all())
        clock = "" if is_date else "T%H:%M:%S%.f" + "Z" * (kind == "utc")
        text = pl.lit(time.dt.to_string("%Y-%m-%d" + clock))
    impossible = "impossible time (" + pl.col("number").cast(pl.String).str.strip_suffix(".0") + ")"
    return numbers.to_frame().select(pl.coalesce(text, impossible)).to_series()


def instants(numbers: pl.Series, declared: TimeType) -> pl.Series:
    """The times that a count of days or seconds stands for; null where there can be none."""
    seconds = numbers.floor() * _DAY_SECONDS if declared.kind == "day" else numbers * declared.unit
    if declared.kind == "leap":
        leaps = np.sort(np.array(_LEAP_MONTHS, "datetime64[s]") - np.datetime64(declared.zero, "s"))
        starts = leaps.astype(float) + np.arange(len(leaps))
        seconds -= pl.Series(np.searchsorted(starts, seconds.to_numpy(), side="right"))
    time = pl.lit(declared.zero) + pl.duration(milliseconds=_milliseconds(pl.first()))
    return seconds.to_frame().select(pl.when(time.dt.year().is_between(1, 9999)).then(time)).to_series()


def _milliseconds(seconds: pl.Expr) -> pl.Expr:
    return pl.when(seconds.abs() < _MOST_SECONDS).then((seconds * 1000).round()).cast(pl.Int64)


def _length(milliseconds: pl.Expr) -> pl.Expr:
    size = milliseconds.abs()
    hours = (size // 3_600_000).cast(pl.String).str.zfill(2)
    rest = (size % 3_600_000 * 1_000_000).cast(pl.Time).dt.to_string(":%M:%S%.f")
    return pl.when(milliseconds < 0).then(pl.lit("-")).otherwise(pl.lit("")) + hours + rest


def _first_day(declared: TimeType) -> pl.Expr:
    """Find the first day of each period. Stata's year has 52 weeks, and the last takes the days left over."""
    in_year = 52 if declared.kind == "week" else round(12 / declared.unit)
    count = pl.col("number").floor() + (0 if declared.kind == "year" else declared.zero.year * in_year)
    count = pl.when(count.is_between(in_year, 10_000 * in_year - 1)).then(count).cast(pl.Int64)
    if declared.kind == "week":
        return pl.date(count // in_year, 1, 1) + pl.duration(weeks=count % in_year)
    return pl.date(count // in_year, count % in_year * round(declared.unit) + 1, 1)
