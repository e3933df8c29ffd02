"""A cohort that is resampled in groups of patients gives the table and the counts of one that is not."""

import polars as pl
import pytest
from cohort_files import as_text, invent, load, warned, write

from orderlib.cohort import packed
from orderlib.cohort.reading import read_packed
from orderlib.cohort.sources import find_sources
from orderlib.settings import Settings

EVENTS = invent(patients=5, hours=20)
HEAD = "id,time,variable,value,unit,end\n"
OWN = {"preset": "none", "time_format": "hours"}


def rows(who, name, values, unit="", hours=None):
    ends = [hour + hours if hours else "" for hour in range(len(values))]
    return "".join(f"{who},{hour},{name},{value},{unit},{ends[hour]}\n" for hour, value in enumerate(values))


PULSES = "".join(rows(who, "pulse", range(60, 66)) for who in "abc")
CASES = {
    "diabetes": (as_text(EVENTS), {}),
    "sorted by time": (as_text(EVENTS.sort("time")), {"step": "2h"}),
    "stays that sort apart from their persons": (
        as_text(EVENTS.with_columns(pl.col("patient").replace({"902": "901-b"}))),
        {"stay_gap": "2h"},
    ),
    "a unit that one group alone has": (
        HEAD + rows("a", "weight", [70, 71] * 4, "kg") + rows("b", "weight", [150, 152] * 3, "lb"),
        OWN | {"variables": {"weight": {}}},
    ),
    "labels that one group lacks": (
        HEAD + rows("a", "mood", ["low", "high"] * 3) + rows("b", "mood", ["yes", "no"] * 3),
        OWN | {"variables": {"mood": {}}},
    ),
    "a static value, and someone with nothing else": (
        HEAD + PULSES + "a,,age,70,,\nc,,age,50,,\n" + "".join(f"d{n},,age,60,,\n" for n in range(8)),
        OWN | {"variables": {"pulse": {}, "age": {}}},
    ),
    "drips that one group alone has": (
        HEAD + PULSES + rows("c", "drug", [1, 2], hours=0.5),
        OWN | {"variables": {"pulse": {}, "drug": {"role": "action", "aggregation": "rate"}}},
    ),
    "beeps that one group lacks": (
        "id,day,beep,mood\n"
        + "".join(
            f"{who},{day},{beep},{day * beep}\n"
            for who, top in (("a", 3), ("b", 5))
            for day in (1, 2)
            for beep in range(1, top)
        ),
        {"preset": "none", "step": "beep", "time_column": ["day", "beep"], "variables": {"mood": {}}},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_same_table_counts_and_warnings(tmp_path, monkeypatch, case):
    text, settings = CASES[case]
    whole = load(write(tmp_path / "a.csv", text), **settings)
    events = read_packed(find_sources(tmp_path, Settings(**settings)), Settings(**settings))
    monkeypatch.setattr(packed, "GROUP_EVENTS", sum(events.sizes.values()) // 4)
    assert len(events.groups()) > 1
    grouped = load(tmp_path / "a.csv", **settings)
    assert grouped.table.equals(whole.table)
    assert (grouped.summary, grouped.labels) == (whole.summary, whole.labels)
    assert grouped.early_actions == whole.early_actions
    assert grouped.panel(Settings(**settings)).digest() == whole.panel(Settings(**settings)).digest()


def test_two_scales_are_seen_where_each_group_has_one(files, monkeypatch):
    monkeypatch.setattr(packed, "GROUP_EVENTS", 12)
    text = HEAD + rows("a", "fever", [36.5, 37.2, 38] * 4) + rows("b", "fever", [97.9, 99, 100.2] * 4)
    assert warned(files.csv(text, **OWN, variables={"fever": {}}), "°C and °F")
