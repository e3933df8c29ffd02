"""Reads a cron expression in the local time zone, as Prefect's scheduler does, to tell when passes run."""

import os
import re
import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo, available_timezones

from orderlib.errors import InputError
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.runtime.prefect_internals import next_times

SHORTEST_GAP = timedelta(seconds=10)
CURE = 'Give minute, hour, day, month and weekday in quotes, such as "0 2 * * *", or "@daily".'
ZONE_CURE = "Set TZ to a name such as Asia/Tokyo, America/New_York or UTC."
#: POSIX's way to write a zone with no summer time, such as JST-9. The hours count west, as in Etc/GMT-9.
FIXED_ZONE = re.compile(r"(?:[A-Za-z]{3,}|<[-+\w]+>)([-+]?\d\d?)(?::00){0,2}")
UNREADABLE, NEVER = "unreadable", "never"


@dataclass(frozen=True)
class Timetable:
    cron: str
    zone: str
    upcoming: tuple[datetime, ...]


def read_timetable(cron: str) -> Timetable:
    """The expression with its next three times, or an `InputError` if it would not run as meant."""
    zone = local_zone()
    # Prefect reads its settings once, when it is imported, and they are not known until a server runs.
    with TemporaryDirectory() as home:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, cron, zone],
            env=environment | {"PREFECT_HOME": home},
            cwd=home,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise Failure(f"Prefect could not check --cron: {done.stderr.strip().rpartition(chr(10))[2]}")
    return timetable_from(cron, zone, done.stdout.split())


def ask_prefect(cron: str, zone: str) -> list[str]:
    """The next three times by the class that Prefect's scheduler uses, or a word for why there are none."""
    times = next_times(cron, zone, 3)
    return [UNREADABLE] if times is None else [time.isoformat() for time in times] or [NEVER]


def timetable_from(cron: str, zone: str, answer: list[str]) -> Timetable:
    refusal = f"--cron {cron!r} is not a schedule"
    if answer == [UNREADABLE]:
        hint = " In the day field, L (last day) works, but W does not." if re.search(r"[\dL]W", cron) else ""
        raise InputError(f"{refusal} that Prefect can read. {CURE}{hint}")
    if answer == [NEVER]:
        raise InputError(f"{refusal}: it never comes round. Check that the month has that day. {CURE}")
    times = tuple(map(datetime.fromisoformat, answer))
    if any(later - earlier < SHORTEST_GAP for earlier, later in pairwise(times)):
        raise InputError(
            f"{refusal} for passes: Prefect reads a sixth field as the second, so it would fire at "
            f"{times[0]:%H:%M:%S}, {times[1]:%H:%M:%S} and so on. {CURE}"
        )
    return Timetable(cron, zone, times)


def local_zone() -> str:
    """The local time zone by its name in the tz database, which is the only form that Prefect takes."""
    setting = os.environ.get("TZ")
    if setting is None or setting.removeprefix(":") == "/etc/localtime":
        return _system_zone()
    name = setting.removeprefix(":") or "UTC"
    if name.startswith("/"):
        name = Path(name).resolve().as_posix().rpartition("zoneinfo/")[2]
    known = available_timezones() - {"localtime", "Factory"}
    if name not in known and (fixed := FIXED_ZONE.fullmatch(name)):
        name = f"Etc/GMT{int(fixed[1]):+}"
    if name not in known:
        raise InputError(f"TZ={setting} is not a time zone that a schedule can follow. {ZONE_CURE}")
    return name


def _system_zone() -> str:
    from tzlocal import get_localzone_name

    try:
        name = get_localzone_name() or "UTC"
        now = datetime.now().astimezone()
        if now.astimezone(ZoneInfo(name)).utcoffset() == now.utcoffset():
            return name
    except (LookupError, ValueError):
        pass
    raise InputError(f"This machine does not name the time zone that its clock shows. {ZONE_CURE}")


if __name__ == "__main__":
    print(*ask_prefect(*sys.argv[1:]))
