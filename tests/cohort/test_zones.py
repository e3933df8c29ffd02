"""Zones follow the tzdata package, whatever rules polars and the system hold."""

from datetime import UTC, datetime, timedelta
from importlib.resources import files as package_files
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from orderlib.cohort.zones import Clock, zone_named


def rules(name):
    with package_files("tzdata").joinpath(f"zoneinfo/{name}").open("rb") as file:
        return ZoneInfo.from_file(file)


@pytest.mark.parametrize(
    "name", ["America/Vancouver", "Europe/Dublin", "Australia/Lord_Howe", "Pacific/Apia", "Africa/Casablanca"]
)
def test_the_clock_agrees_with_zoneinfo_time_by_time(name):
    zone = rules(name)
    spans = [(datetime(2011, 9, 20), datetime(2012, 1, 5)), (datetime(2026, 10, 1), datetime(2027, 4, 10))]
    times = [time for span in spans for time in pl.datetime_range(*span, "30m", eager=True)]
    series = pl.Series([None, *times])
    clock = Clock(name, series)
    local = [time.replace(tzinfo=UTC).astimezone(zone) for time in times]
    assert clock.wall(series).to_list() == [None, *(each.replace(tzinfo=None) for each in local)]
    assert clock.standard(series).to_list() == [
        None,
        *(each.replace(tzinfo=None) - each.dst() for each in local),
    ]
    offsets = [{zone.utcoffset(time.replace(fold=fold)) for fold in (0, 1)} for time in times]
    utc = [time - min(each) if len(each) == 1 else None for time, each in zip(times, offsets, strict=True)]
    assert clock.utc(series).to_list() == [None, *utc]


@pytest.mark.parametrize(
    ("name", "hours"), [("America/Inuvik", -7), ("America/Bahia_Banderas", -6), ("Antarctica/Troll", 0)]
)
def test_standard_time_is_the_same_all_year(name, hours):
    times = pl.datetime_range(datetime(2020, 1, 1), datetime(2021, 1, 1), "5d", eager=True)
    assert set(Clock(name, times).standard(times) - times) == {timedelta(hours=hours)}


def test_a_cohort_follows_tzdata_where_polars_has_older_rules(files):
    """British Columbia stopped putting its clocks back in 2026."""
    utc = datetime(2027, 1, 14, 20, tzinfo=UTC)
    local = utc.astimezone(rules("America/Vancouver"))
    rows = f"p,{utc.isoformat()},glucose,100\np,{local:%F %H}:30,glucose,120\n"
    table = files.long(rows, timezone="America/Vancouver").table
    assert table.select("time", "glucose").rows() == [(local.replace(tzinfo=None), 110)]


@pytest.mark.parametrize(("name", "hours"), [("utc", 0), ("+01:00", 1), ("-0300", -3), ("Etc/GMT-2", 2)])
def test_fixed_offsets(name, hours):
    assert zone_named(name).utcoffset(datetime(2031, 1, 1)) == timedelta(hours=hours)


@pytest.mark.parametrize("name", ["Europe", "../zones", "tzdata.zi", "*"])
def test_only_zones_are_opened(name):
    with pytest.raises(ValueError, match="name a time zone"):
        zone_named(name)


def test_no_times():
    empty = pl.Series(dtype=pl.Datetime("us"))
    assert Clock("Europe/London", empty).utc(empty).is_empty()
