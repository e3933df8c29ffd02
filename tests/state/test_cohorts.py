"""A state pairs a cohort's rows by its own timing, and refuses another."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from state_support import START, frozen_on, named, read_ward, ward_events

from orderlib import InputError, OrderWarning, read_cohort
from orderlib.cohort.demo import write_demo

LAGS = {"pressure": 2, "age": 1, "rhythm": 1, "lactate": 1, "dose": 2}
EVENTS = ward_events()


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    return read_ward(EVENTS, tmp_path_factory.mktemp("ward"))


@pytest.fixture(scope="module")
def state(ward):
    summaries = [("level", "pressure"), ("dynamics", "pressure"), ("hour", None), ("trend", None)]
    return frozen_on(ward, LAGS, summaries)


def test_a_dose_is_paired_with_the_step_before_its_own(ward, state):
    found, table = named(state, state.transform(ward)[1]), ward.table.filter(patient="p1")
    assert state.moved == ("dose",) and found["others missing[t]"][0] > 0
    assert_array_equal(found["pressure[t]"][1:], np.float32(table["pressure"][:-1]))
    assert_array_equal(found["dose[t-1]"][2:], np.float32(table["dose"][1:-1]))
    assert set(found["age[t]"][1:]) == {51}
    assert found["age of lactate[t]"][2:8].tolist() == [0, 1, 2, 3, 4, 0]


def test_row_t_uses_nothing_from_its_own_step_on(ward, state, tmp_path):
    early = pl.col("time") < START + timedelta(hours=20)
    changed = read_ward(pl.concat([EVENTS.filter(early), ward_events(1).filter(~early)]), tmp_path)
    before, after = state.transform(ward)[0], state.transform(changed)[0]
    assert_array_equal(before[:21], after[:21])
    assert (before[21] != after[21]).any()


@pytest.mark.parametrize("hours", [1, 2, 7])
def test_a_new_patients_first_hours_give_the_same_rows(ward, state, tmp_path, hours):
    first = EVENTS.filter(pl.col("time") < START + timedelta(hours=hours), patient="p2")
    (alone,) = state.transform(read_ward(first, tmp_path))
    assert alone.tobytes() == state.transform(ward)[2][:hours].tobytes()


def test_an_unseen_label_is_a_hole(state, tmp_path):
    new = read_ward(EVENTS.with_columns(pl.col("value").replace("paced", "flutter")), tmp_path)
    with pytest.warns(OrderWarning, match="has not seen .*flutter"):
        rows = state.transform(new)[0]
    assert set(named(state, rows)["rhythm[t]"]) == {-1, state.labels["rhythm"].index("sinus")}


def test_another_step_or_timing_is_refused(ward, state, tmp_path):
    with pytest.raises(InputError, match="Read them with step = '1h'"):
        state.transform(read_ward(EVENTS, tmp_path, step="2h"))
    shifted = {"dose": {"role": "action", "aggregation": "sum", "shift": 1}}
    with pytest.raises(InputError, match=r"differ in timing.*shift = 0 for dose"):
        state.transform(read_ward(EVENTS, tmp_path, shifted))
    with pytest.raises(InputError, match=r"differ in timing.*would leak"):
        state.model_copy(update={"moved": ()}).transform(ward)
    with pytest.raises(InputError, match="time has no effect on a cohort"):
        state.transform(ward, time="time")


def test_the_same_step_may_be_spelt_otherwise(ward, state, tmp_path):
    assert_array_equal(state.transform(read_ward(EVENTS, tmp_path, step="60min")), state.transform(ward))


def test_nothing_runs_on_into_the_next_stay(state, tmp_path):
    later = EVENTS.with_columns(pl.col("time") + timedelta(days=14))
    stays = read_ward(pl.concat([ward_events(1), later]), tmp_path, stay_gap="48h")
    assert_array_equal(state.transform(stays)[1::2], state.transform(read_ward(later, tmp_path)))


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_a_carried_dose_is_not_in_its_own_row(tmp_path):
    ward = read_ward(EVENTS, tmp_path, {"dose": {"role": "action", "aggregation": "last", "carry": True}})
    state = frozen_on(ward, LAGS)
    found = named(state, state.transform(ward)[0])
    assert_array_equal(found["dose[t]"][2:], ward.table.filter(patient="p0")["dose"][1:-1])


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_one_file_of_the_demo_gives_its_patients_rows(tmp_path):
    write_demo(tmp_path)
    demo = read_cohort(tmp_path)
    state = frozen_on(demo, {"glucose": 2, "bolus": 2}, [("level", "glucose"), ("hour", None)])
    together = state.transform(demo)
    assert sum(map(len, together)) == demo.table.height
    (first,) = state.transform(read_cohort(tmp_path / "2018/train/901-ws-training.xml"))
    assert len(first) > 300
    assert_array_equal(first, together[0][: len(first)])
