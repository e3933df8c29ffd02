"""Cron expressions and time zones, as Prefect's scheduler reads them."""

from datetime import timedelta

import pytest

from orderlib.errors import InputError
from orderlib.flows.scheduling.timetable import ask_prefect, local_zone, timetable_from


def upcoming(cron, zone="UTC"):
    return timetable_from(cron, zone, ask_prefect(cron, zone)).upcoming


@pytest.mark.parametrize(
    "cron", ["@daily", "0 2 * * *", "*/5 * * * *", "0 2 L * *", "0 2 * * mon#1", "0 2 29 2 *", "0 2 * * * 0"]
)
def test_an_expression_has_three_next_times(cron):
    first, second, third = upcoming(cron)
    assert first < second < third


@pytest.mark.parametrize(
    ("cron", "words"),
    [
        ("0 0 2 * * *", "sixth field as the second"),
        ("0 2 LW * *", "W does not"),
        ("0 2 31 2 *", "never comes round"),
        ("@reboot", "Prefect can read"),
        ("", "Prefect can read"),
    ],
)
def test_an_expression_that_would_not_run_as_meant_is_refused(cron, words):
    with pytest.raises(InputError, match=f"{words}.*.0 2 \\* \\* \\*.|.0 2 \\* \\* \\*..*{words}"):
        upcoming(cron)


@pytest.mark.parametrize(
    ("setting", "offsets"),
    [
        ("JST-9", {9}),
        ("<-03>3", {-3}),
        ("EST5EDT", {-5, -4}),
        (":Asia/Kolkata", {5.5}),
        ("", {0}),
        ("UTC0", {0}),
    ],
)
def test_the_times_are_in_the_zone_of_tz(setting, offsets, monkeypatch):
    monkeypatch.setenv("TZ", setting)
    times = upcoming("0 2 1 1,7 *", local_zone())
    assert {time.hour for time in times} == {2}
    assert {time.utcoffset() / timedelta(hours=1) for time in times} == offsets


@pytest.mark.parametrize(
    "setting", ["IST-5:30", "CET-1CEST,M3.5.0,M10.5.0/3", "Mars/Olympus", "/no/such/file"]
)
def test_a_zone_that_prefect_cannot_follow_is_refused(setting, monkeypatch):
    monkeypatch.setenv("TZ", setting)
    with pytest.raises(InputError, match="Set TZ to a name"):
        local_zone()
