"""Convert between time zones by the rules of the `tzdata` package, whose version is part of the cache key.

polars has rules of its own built in, and `ZoneInfo(name)` prefers the system's. Either may be older.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from importlib.resources import files
from itertools import pairwise
from zoneinfo import ZoneInfo

import polars as pl

_DAY, _HOUR, _SECOND = timedelta(days=1), timedelta(hours=1), timedelta(seconds=1)
#: A clock's distance from UTC, and how much of that is daylight saving.
_Offsets = tuple[timedelta, timedelta]


def zone_named(name: str) -> tzinfo:
    """The zone "Europe/London", "UTC" or "+01:00". Raises ValueError for an unknown one."""
    if name.upper() in ("", "UTC"):
        return UTC
    if fixed := re.fullmatch(r"([-+]?(?:0\d|1[0-4])):?00", name):
        return timezone(timedelta(hours=int(fixed[1])))
    if name not in files("tzdata").joinpath("zones").read_text(encoding="utf-8").split():
        raise ValueError('name a time zone such as "Europe/London" or "UTC"')
    with files("tzdata").joinpath(f"zoneinfo/{name}").open("rb") as rules:
        return ZoneInfo.from_file(rules, key=name)


class Clock:
    """One zone's clock around the given times. All times are without a zone."""

    def __init__(self, name: str, times: pl.Series) -> None:
        self._zone = zone_named(name)
        days = times.drop_nulls().dt.truncate("1d").unique()
        near = sorted({day + shift * _DAY for day in days for shift in (-1, 0, 1, 2)})
        periods = [(datetime.min, *self._offsets(near[0] if near else datetime(2001, 1, 1)))]
        for start, stop in pairwise(near):
            periods += self._changes(start, stop, periods[-1][1:])
        schema = {"start": pl.Datetime("us"), "offset": pl.Duration("us"), "saving": pl.Duration("us")}
        self._start, self._offset, self._saving = pl.DataFrame(periods, schema, orient="row")

    def wall(self, utc: pl.Series) -> pl.Series:
        """Convert UTC to local time."""
        return utc + self._offset.gather(self._period(utc))

    def standard(self, utc: pl.Series) -> pl.Series:
        """Convert UTC to local standard time, without daylight saving."""
        return utc + (self._offset - self._saving).gather(self._period(utc))

    def utc(self, wall: pl.Series) -> pl.Series:
        """Convert local time to UTC. A time that a change of the clocks repeats or skips gives null."""
        # A period's start differs by the old offset and the new one. Local times in between are ambiguous.
        before = self._offset.shift().fill_null(self._offset[0])
        old, new = (self._period(wall, offset) for offset in (before, self._offset))
        return pl.select(pl.when(old == new).then(wall - self._offset.gather(new))).to_series()

    def _period(self, times: pl.Series, offset: pl.Series | None = None) -> pl.Series:
        starts = self._start if offset is None else self._start + offset
        return starts[1:].search_sorted(times, side="right")

    def _offsets(self, utc: datetime) -> _Offsets:
        offset, saving = self._stated(utc)
        if saving > _HOUR:  # zoneinfo infers it, and is misled where a zone once changed, as Inuvik did.
            around = (self._stated(utc + days * _DAY) for days in range(-240, 241, 60))
            saving = min(
                (offset - each for each, saves in around if not saves and each < offset), default=saving
            )
        return offset, saving

    def _stated(self, utc: datetime) -> _Offsets:
        local = utc.replace(tzinfo=UTC).astimezone(self._zone)
        return local.utcoffset() or timedelta(0), local.dst() or timedelta(0)

    def _changes(
        self, start: datetime, stop: datetime, known: _Offsets
    ) -> Iterator[tuple[datetime, timedelta, timedelta]]:
        """Find by bisection each change of offset between `start`, where it is `known`, and `stop`."""
        while known != self._offsets(stop):
            low, high = start, stop
            while high - low > _SECOND:
                middle = low + (high - low) // _SECOND // 2 * _SECOND
                low, high = (middle, high) if self._offsets(middle) == known else (low, middle)
            start, known = high, self._offsets(high)
            yield start, *known
