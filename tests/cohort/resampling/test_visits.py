"""Months and years, planned visits, and states that hold from a start to a stop."""

import random
import runpy
from datetime import date, datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cohort_files import counts, warned

import orderlib
from orderlib.cohort.printout import describe
from orderlib.cohort.resampling.grid import PlannedSteps
from orderlib.settings import Settings

SCORE = {"preset": "none", "variables": {"score": {}}}
EXAMPLE = Path(__file__).parents[3] / "examples" / "trial"


def visits(files, times, **settings):
    rows = "".join(f"a,{time},{number}\n" for number, time in enumerate(times))
    return files.csv("id,time,score\n" + rows, **SCORE | settings)


@pytest.mark.parametrize(("written", "usual"), [("3 months", "3mo"), ("12mo", "1y"), ("2 years", "2y")])
def test_months_and_years_keep_their_unit(written, usual):
    assert Settings(step=written).step == usual


@pytest.mark.parametrize("form", ["2021-{:02}-01", "2021-{:02}-28", "2021-{:02}"])
def test_a_month_is_the_calendars(files, form):
    cohort = visits(files, [form.format(month) for month in range(1, 13)], step="1mo")
    assert cohort.table["score"].to_list() == list(range(12))
    assert cohort.table["time"].to_list() == [datetime(2021, month, 1) for month in range(1, 13)]


def test_calendar_years_before_the_grids_origin(files):
    cohort = visits(files, range(1978, 1984), step="1y", time_format="%Y")
    assert cohort.table["time"].dt.year().to_list() == list(range(1978, 1984))


def test_a_rate_delivers_what_each_month_has_hours_for(files):
    text = "id,time,score,drip\na,2021-01-01,1,1\na,2021-02-01,2,1\na,2021-03-01,3,1\n"
    variables = {"score": {}, "drip": {"role": "action", "aggregation": "rate"}}
    table = files.csv(text, preset="none", step="1mo", variables=variables).table
    assert table["drip"].to_list() == [31 * 24, 28 * 24, 31 * 24]


def test_yearly_visits_that_are_early_or_late_keep_their_year(files):
    cohort = visits(files, [0, 1.07, 1.96, 2.9, 4.04, 4.97], step="1y", time_format="years")
    assert cohort.table["score"].to_list() == list(range(6))
    assert not list(cohort.summary.changes())


def test_monthly_readings_fill_each_quarter_and_are_counted_as_folded(files):
    cohort = visits(files, range(12), step="3mo", time_format="months")
    assert cohort.table["score"].to_list() == [1, 4, 7, 10]
    assert counts(cohort, "repaired", "folded") == 8


def test_fixed_borders_that_split_visits_are_counted_and_warned_of(files):
    days = [0, 370, 725, 1100, 1450, 1830]
    cohort = visits(files, days, step="365d", time_format="days")
    assert counts(cohort, "repaired", "folded") == 2
    assert warned(cohort, "planned_visits = [0]")
    cohort = visits(files, days, step="365d", time_format="days", planned_visits=[0])
    assert (cohort.table["score"].to_list(), cohort.summary.warnings) == (list(range(6)), ())


def test_each_visit_goes_to_the_nearest_planned_time(files):
    plan = {"step": "1y", "time_format": "days", "planned_visits": ["0d", "6mo", "1y"]}
    cohort = visits(files, [0, 192, 350, 768, 1400, 1470], **plan)
    assert cohort.table["score"].to_list() == [0, 1, 2, 3, None, 4.5]
    assert counts(cohort, "repaired", "folded") == 1
    assert "in steps of visit" in describe(cohort)
    assert cohort.spacing(Settings(**SCORE, **plan))[0][1:4].tolist() == [182.625, 182.625, 365.25]


def test_a_plan_counts_from_each_patients_first_date(files):
    rows = "a,2021-03-30,1\na,2021-07-02,2\na,2021-09-20,3\nb,2021-05-15,4\nb,2021-08-01,5\n"
    table = files.csv("id,time,score\n" + rows, **SCORE, step="3mo", planned_visits=[0]).table
    assert table["score"].to_list() == [1, 2, 3, 4, 5]
    assert table["time"].dt.date().gather([0, 3]).to_list() == [date(2021, 3, 30), date(2021, 5, 15)]


def test_the_nearest_planned_time_against_a_search_of_all():
    rng = random.Random(0)
    for _ in range(20):
        planned = tuple(sorted(rng.sample(range(-40, 200, 4), rng.randint(1, 5))))
        steps = PlannedSteps(4 * rng.randint(1, 20), planned)
        times = {number: planned[0] + number * steps.length for number in range(-200, 0)} | dict(
            enumerate(planned)
        )
        times |= {len(planned) + more - 1: planned[-1] + more * steps.length for more in range(1, 200)}
        moments = [2 * rng.randint(-150, 250) + 1 for _ in range(50)]  # Odd, and so never half-way.
        found = pl.DataFrame({"at": moments}).select(step=steps.step_of(pl.col("at")))
        nearest = [min(times, key=lambda number: abs(times[number] - at)) for at in moments]
        assert found["step"].to_list() == nearest
        assert found.select(steps.time_of(pl.col("step"))).to_series().to_list() == [
            times[n] for n in nearest
        ]


def test_visits_as_steps_show_their_spacing(files):
    cohort = visits(files, [0, 30, 120, 160, 400], step="row", time_format="days")
    assert "The time between visits has a median of 90 days" in describe(cohort)
    assert not visits(files, [1, 2, 3, 4], step="row").summary.spacing


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"planned_visits": [0, "1y"]}, "needs step"),
        ({"planned_visits": [0, 6], "step": "1y"}, "with their units"),
        ({"planned_visits": ["1y", "6mo"], "step": "1y"}, "must rise"),
        ({"planned_visits": ["soon"], "step": "1y"}, "3mo"),
    ],
)
def test_a_plan_that_cannot_be_followed(settings, message):
    with pytest.raises(ValueError, match=message):
        Settings(**settings)


@pytest.mark.parametrize("own_end", [True, False])
def test_a_state_holds_from_its_start_to_its_stop(files, own_end):
    spells = [("low", 0, 25), ("normal", 25, 28), ("low", 28, 28), ("high", 28, 50), ("low", 70, 81)]
    rows = "".join(f"a,{state},{to},{start},{stop}\n" for state, start, stop in spells for to in "xy")
    ends = {"end_column": "Tstop"}
    state = {"source": "from", "category": True} | (ends if own_end else {})
    settings = {"time_column": "Tstart", "time_format": "days", "step": "10d"} | ({} if own_end else ends)
    cohort = files.csv(
        "id,from,to,Tstart,Tstop\n" + rows, preset="none", variables={"state": state}, **settings
    )
    held = [code if code is None else cohort.labels["state"][int(code)] for code in cohort.table["state"]]
    assert held == ["low", "low", "low", "high", "high", None, None, "low", "low"]
    assert (counts(cohort, "dropped", "between two steps"), counts(cohort, "dropped", "equal copy")) == (2, 5)


def test_the_example_trial_has_order_2(tmp_path):
    runpy.run_path(str(EXAMPLE / "invent.py"))["main"](tmp_path / "trial.csv")
    record = orderlib.analyse(tmp_path / "trial.csv", EXAMPLE / "settings.toml")
    assert (record.result.sufficient_order, record.result.markov, record.warnings) == (2, "no", ())
    assert record.state.definition.outcome == ("systolic",)
    assert "2 steps (6 months)" in " ".join(reply.answer for reply in record.answers)


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_four_visits_of_few_patients_are_too_few_to_say_that_no_history_is_enough():
    verdicts = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        seizures = rng.poisson(rng.lognormal(1.5, 1, (59, 1, 1)) * rng.gamma(5, 0.2, (59, 4, 1)))
        result = orderlib.estimate_order(list(seizures.astype(float)))
        if result.sufficient_order is None and result.sufficient_range[0] == 1:
            verdicts.append(result.verdict)
    assert verdicts and all("too few visits" in text and "No history" not in text for text in verdicts)
