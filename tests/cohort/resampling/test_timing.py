"""Which actions have readings after them in their own step, and how they are paired anew."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from orderlib.cohort.pipeline import load_cohort
from orderlib.cohort.settings import CohortSettings

START = datetime(2024, 1, 1)


def cohort_of(tmp_path, rows, dose=None, level=None, **settings):
    """`rows` hold a patient, the minutes since the start, a variable and its value."""
    lines = [f"{who},{START + timedelta(minutes=float(at))},{name},{value}" for who, at, name, value in rows]
    path = tmp_path / "events.csv"
    path.write_text("\n".join(["patient,time,variable,value", *lines]))
    variables = {"level": level or {}, "dose": {"role": "action", "aggregation": "sum", **(dose or {})}}
    return load_cohort(path, CohortSettings(preset="none", variables=variables, **settings))


def hours(readings, doses, count=40):
    """Every hour has its readings and its doses at these minutes."""
    rng = np.random.default_rng(0)
    rows = [("a", 60 * h + at, "level", round(rng.normal(50, 5), 2)) for h in range(count) for at in readings]
    return rows + [("a", 60 * h + at, "dose", h % 3) for h in range(count) for at in doses]


@pytest.mark.parametrize(
    ("readings", "doses", "aggregation", "early"),
    [
        ([0, 20, 40], [10], "sum", True),
        ([0, 20, 40], [10, 50], "sum", True),
        ([0, 20, 40], [40], "sum", False),
        ([0, 20, 40], [50], "sum", False),
        ([0], [0], "sum", False),
        ([1 / 60], [0], "sum", False),
        ([0, 20, 40], [50], "rate", True),
        ([0], [30], "rate", False),
        ([30], [30], "rate", False),
    ],
)
@pytest.mark.parametrize("count", [2, 40])
def test_an_action_is_early_where_readings_follow_it(tmp_path, readings, doses, aggregation, early, count):
    cohort = cohort_of(tmp_path, hours(readings, doses, count), {"aggregation": aggregation})
    assert cohort.early_actions == (("dose",) if early else ())


def test_one_stray_reading_does_not_make_an_action_early(tmp_path):
    assert not cohort_of(tmp_path, [*hours([0], [0]), ("a", 90, "level", 51)]).early_actions


def test_counted_steps_have_no_early_action(tmp_path):
    assert not cohort_of(tmp_path, hours([0, 20], [0]), step="row").early_actions


def test_a_dose_that_never_varies_keeps_its_timing_and_its_column(tmp_path):
    cohort = cohort_of(tmp_path, [*hours([0, 30], [], 3), ("a", 5, "dose", 0)], {"levels": [0]})
    assert cohort.early_actions == ("dose",)
    assert "dose" not in cohort.columns
    assert (cohort.column_of("dose"), cohort.column_of("other")) == ("action", None)


@pytest.mark.parametrize(("shift", "leaking"), [(-1, ()), (1, ("dose",))])
def test_a_shifted_action_is_not_early(tmp_path, shift, leaking):
    cohort = cohort_of(tmp_path, hours([0, 30], [10]), {"shift": shift})
    assert (cohort.early_actions, cohort.leaking_shifts) == ((), leaking)


def test_pairing_moves_the_amount_and_its_level_within_each_patient(tmp_path):
    rows = hours([0, 30], [10], 4)
    cohort = cohort_of(tmp_path, rows + [("b", *row[1:]) for row in rows], {"levels": [1]})
    paired = cohort.paired(["dose", "absent"])
    assert paired.table["dose"].to_list() == [1, 2, 0, None] * 2
    assert paired.table["action"].to_list() == [0, 1, 0, None] * 2
    assert paired.table.drop("dose", "action").equals(cohort.table.drop("dose", "action"))
    assert paired.early_actions == ()


@pytest.mark.parametrize("aggregation", ["mean", "last"])
@pytest.mark.parametrize("any_time", [False, True])
def test_the_paired_state_does_not_differ_by_a_randomised_dose(tmp_path, any_time, aggregation):
    rng = np.random.default_rng(1)
    rows, level = [], 100.0
    for hour in range(1500):
        dose, slot = int(rng.integers(2)), int(rng.integers(12)) * any_time
        rows.append(("a", 60 * hour + 5 * slot, "dose", dose))
        for index in range(12):
            rows.append(("a", 60 * hour + 5 * index, "level", round(level, 2)))
            level = 4 + 0.98 * level - 2.5 * dose * (index >= slot) + 3 * rng.normal()
    cohort = cohort_of(tmp_path, rows, level={"aggregation": aggregation})

    def difference(table):
        return table.select(pl.corr("level", "dose")).item()

    assert cohort.early_actions == ("dose",)
    assert difference(cohort.table) < -0.09
    assert abs(difference(cohort.paired(cohort.early_actions).table)) < 0.07
