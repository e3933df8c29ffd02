"""Drips: an end in a column or as an event, overlaps, and changes of rate."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from cohort_files import counts, load, warned, write

from orderlib.cohort.pipeline import load_cohort
from orderlib.errors import InputError
from orderlib.settings import load_settings

START = datetime(2040, 5, 1)
RATE = {"role": "action", "aggregation": "rate"}
STEPS = 5


def at(minute):
    return "" if minute is None else START + timedelta(minutes=minute)


def table(*entries):
    """A long table of hourly pulses and of entries (code, start, end, value), in minutes."""
    pulses = [("pulse", 60 * hour, None, 70 + hour) for hour in range(STEPS)]
    lines = (f"a,{at(start)},{at(end)},{code},{value}\n" for code, start, end, value in (*pulses, *entries))
    return "patient,time,end,variable,value\n" + "".join(lines)


def with_ends(files, *drips, **more):
    text = table(*(("drip", *each) for each in drips))
    return files.csv(text, preset="none", variables={"pulse": {}, "drip": RATE | more})


def as_events(files, *events, **more):
    text = table(*((code, minute, None, value) for code, minute, value in events))
    drip = RATE | {"source": "on", "end_source": "off"} | more
    return files.csv(text, preset="none", variables={"pulse": {}, "drip": drip})


@pytest.mark.parametrize(
    ("drips", "amounts"),
    [
        ([(0, 180, 30), (60, 120, 4)], [30, 34, 30, 0, 0]),
        ([(0, 120, 30), (0, 120, 4)], [34, 34, 0, 0, 0]),
        ([(0, 60, 8), (180, 210, 6)], [8, 0, 0, 3, 0]),
        ([(0, 60, 8), (0, 60, 8), (90, 90, 5)], [16, 0, 0, 0, 0]),
        ([(0, 180, 8), (70, 80, "")], [8, None, 8, 0, 0]),
        ([(0, None, 2), (60, 120, 5), (60, 120, 1)], [2, 6, 2, 2, 2]),
    ],
)
def test_drips_add_up_and_stop(files, drips, amounts):
    assert with_ends(files, *drips).table["drip"].to_list() == amounts


def test_a_temporary_rate_may_replace_the_one_before(files):
    cohort = with_ends(files, (0, 180, 30), (60, 120, 4), overlap="replace", empty="zero")
    assert cohort.table["drip"].to_list() == [30, 4, 0, 0, 0]


def test_a_temporary_basal_still_overrides(files):
    text = table(("basal", 0, None, 1), ("basal", 60, 180, 2), ("basal", 120, 180, 0.5))
    assert files.csv(text.replace("pulse", "glucose")).table["basal"].to_list() == [1, 2, 0.5, 1, 1]


def test_a_wide_table_ends_its_drips(files):
    pulses = "".join(f"a,{at(60 * hour)},,{70 + hour},\n" for hour in range(STEPS))
    text = f"id,time,end,pulse,drip\n{pulses}a,{at(0)},{at(60)},,9\na,{at(180)},{at(240)},,2\n"
    cohort = files.csv(text, preset="none", end_column="end", variables={"pulse": {}, "drip": RATE})
    assert cohort.table["drip"].to_list() == [9, 0, 0, 2, 0]


def test_a_drip_in_two_exports_counts_once(files):
    for name in ("first.csv", "second.csv"):
        write(files.path / name, table(("on", 0, None, 6), ("off", 60, None, "")))
    variables = {"pulse": {}, "drip": RATE | {"source": "on", "end_source": "off"}}
    assert load(files.path, preset="none", variables=variables).table["drip"].to_list() == [6, 0, 0, 0, 0]


def test_a_change_of_rate_is_an_end_and_a_start_at_one_stamp(files):
    cohort = as_events(files, ("on", 0, 6), ("on", 90, 2), ("off", 90, ""), ("off", 180, ""))
    assert cohort.table["drip"].to_list() == [6, 4, 2, 0, 0]
    assert not counts(cohort, "repaired", "drip")


def test_what_cannot_be_paired_is_counted(files):
    cohort = as_events(files, ("off", 0, ""), ("on", 60, 6), ("on", 120, 2), ("off", 180, ""))
    assert cohort.table["drip"].to_list() == [0, 6, 8, 2, 2]
    assert counts(cohort, "dropped", "end without a start") == 1
    assert counts(cohort, "repaired", "end that fits several") == 1
    assert warned(cohort, "1 start without an end")


def test_the_amount_at_an_end_gives_a_blank_rate(files):
    cohort = as_events(files, ("on", 0, 6), ("on", 70, ""), ("off", 71, 50), ("off", 120, 12))
    assert cohort.table["drip"].to_list() == [6, 56, 0, 0, 0]


def test_the_end_of_a_push_does_not_end_a_drip_of_that_rate(files):
    cohort = as_events(files, ("on", 0, 100), ("on", 70, ""), ("off", 71, 100), ("off", 180, 300))
    assert cohort.table["drip"].to_list() == [100, 200, 100, 0, 0]


def test_an_end_may_repeat_its_rate(files):
    cohort = as_events(files, ("on", 0, 30), ("on", 60, 4), ("off", 120, 4), ("off", 180, 30))
    assert cohort.table["drip"].to_list() == [30, 34, 30, 0, 0]


def test_an_amount_is_spread_from_its_start_to_its_end(files):
    cohort = as_events(files, ("on", 30, ""), ("off", 150, 100), aggregation="sum")
    assert cohort.table["drip"].to_list() == [25, 50, 25, 0, 0]


def test_an_end_that_no_file_has_is_refused(files):
    with pytest.raises(InputError, match=r"Correct variables\.drip\.end_source"):
        as_events(files, ("on", 0, 6))


@pytest.mark.parametrize("seed", range(8))
def test_drips_deliver_what_a_count_by_the_minute_gives(files, seed):
    rng = random.Random(seed)
    starts = [rng.randrange(-60, 300, 10) for _ in range(6)]
    drips = [(start, start + rng.randrange(10, 200, 10), rng.uniform(1, 90)) for start in starts]
    minutes = [sum(rate for start, end, rate in drips if start <= m < end) / 60 for m in range(60 * STEPS)]
    expected = pytest.approx([sum(minutes[60 * hour : 60 * hour + 60]) for hour in range(STEPS)], abs=1e-6)
    assert with_ends(files, *drips).table["drip"].to_list() == expected

    events = [("on", start, rate) for start, _, rate in drips]
    events += [("off", end, rate * (end - start) / 60) for start, end, rate in drips]
    rng.shuffle(events)
    assert as_events(files, *events).table["drip"].to_list() == expected


def test_the_settings_of_the_icu_example_read_its_codes(tmp_path):
    settings = load_settings(Path(__file__).parents[3] / "examples/mimic-demo/settings.toml")
    events = [(0, "ICU_ADMISSION//MICU", ""), (170, "ICU_DISCHARGE//MICU", "")]
    for each in settings.variables.values():
        if each.end_source:
            events += [(30, each.source[0], 2), (90, each.end_source[0], 2)]
        else:
            events += [(60 * hour, code, 60 + hour) for hour in range(4) for code in each.source]
    lines = "".join(f"7,{at(minute)},{code},{value}\n" for minute, code, value in events)
    cohort = load_cohort(write(tmp_path / "events.csv", "subject_id,time,code,value\n" + lines), settings)
    assert cohort.table["noradrenaline"].to_list() == [1, 1, 0]
