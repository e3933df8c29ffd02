"""Parse lengths of time as the settings write them, such as "15min", "1d" or "3mo"."""

import re
from datetime import timedelta

#: A year of 365.25 days, and a twelfth of it.
_MONTH = timedelta(days=30.4375)
#: The seconds in each `time_format` that counts time from some start.
ELAPSED_SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": 86_400.0,
    "weeks": 604_800.0,
    "months": _MONTH.total_seconds(),
    "years": 12 * _MONTH.total_seconds(),
}
_LONGEST = timedelta(days=3660)
_MINUTES_IN = {
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 1),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 60),
    **dict.fromkeys(("d", "day", "days"), 24 * 60),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 24 * 60),
}
_MONTHS_IN = {
    **dict.fromkeys(("mo", "month", "months"), 1),
    **dict.fromkeys(("y", "yr", "year", "years"), 12),
}


def _parts(text: str) -> tuple[int, str]:
    match = re.fullmatch(r"\s*(\d{1,5})\s*([a-zA-Z]+)\s*", text)
    # A capital M is a month to pandas and a minute to others.
    if not match or match[2] == "M" or match[2].lower() not in _MINUTES_IN | _MONTHS_IN:
        raise ValueError('write a length of time such as "15min", "4h" or "1d", or "3mo" for months')
    return int(match[1]), match[2].lower()


def months_in(text: str) -> int:
    """The months in "3mo" or "1y". It is 0 for a length in days or less."""
    number, unit = _parts(text)
    return number * _MONTHS_IN.get(unit, 0)


def time_since(text: str) -> timedelta:
    """Parse a time since some start, which may be zero. Months and years have their mean lengths."""
    number, unit = _parts(text)
    return months_in(text) * _MONTH + timedelta(minutes=number * _MINUTES_IN.get(unit, 0))


def parse_duration(text: str) -> timedelta:
    """Parse a positive length of time, such as `step` or `max_silence`."""
    length = time_since(text)
    if not length:
        raise ValueError('write a length of time above 0, such as "15min", "4h" or "1d"')
    if length > _LONGEST:
        raise ValueError(f"the longest is {_LONGEST.days}d; write a shorter length of time")
    return length


def usual_duration(text: str) -> str:
    """Rewrite a length of time in its standard spelling, such as "4h" for "240 minutes"."""
    minutes = parse_duration(text) // timedelta(minutes=1)
    if months := months_in(text):
        return f"{months}mo" if months % 12 else f"{months // 12}y"
    unit = next(unit for unit in ("d", "h", "min") if minutes % _MINUTES_IN[unit] == 0)
    return f"{minutes // _MINUTES_IN[unit]}{unit}"
