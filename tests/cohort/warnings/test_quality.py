"""Warnings about data that fakes or hides memory, and silence about sound data."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from cohort_files import START, as_text, counts, warned

from orderlib import InputError

READINGS = 1200


def trace(seed):
    """A smooth glucose curve in whole mg/dL."""
    rng = np.random.default_rng(seed)
    slow = np.convolve(rng.normal(0, 1, READINGS + 39), np.hanning(40), "valid")
    return np.round(150 + 7 * slow + rng.normal(0, 1.5, READINGS))


def table(minutes=5, name="glucose", **patients):
    times = [START + timedelta(minutes=minutes * row) for row in range(READINGS)]
    return pl.concat(
        pl.DataFrame({"patient": who, "time": times, name: values}) for who, values in patients.items()
    )


def cohort_with(files, changed, **settings):
    return files.csv(as_text(table(a=trace(1), b=trace(2), odd=changed)), **settings)


def test_sound_traces_raise_no_doubt(files):
    at_the_limit = np.minimum(trace(3), 175)
    assert all("absent" in warning for warning in cohort_with(files, at_the_limit).summary.warnings)


def interpolated(values, keep):
    rows = np.arange(READINGS)
    return np.interp(rows, rows[keep], values[keep])


ROWS = np.arange(READINGS)
HOLE = (ROWS > 300) & (ROWS < 340)


@pytest.mark.parametrize(
    ("changed", "word"),
    [
        (np.where(HOLE, trace(3)[300], trace(3)), "carried forward"),
        (trace(3)[ROWS // 3 * 3], "carried forward"),
        (interpolated(trace(3), ~HOLE), "interpolated"),
        (interpolated(trace(3), ~HOLE).round(1), "interpolated"),
        (interpolated(trace(3), ~HOLE).round(), "interpolated"),
        (interpolated(trace(3), ROWS % 3 == 0).round(2), "interpolated"),
        (interpolated(trace(3), ROWS % 100 > 8), "interpolated"),
    ],
)
def test_filled_in_stretches(files, changed, word):
    told = [warning for warning in cohort_with(files, changed).summary.warnings if "stretches" in warning]
    assert len(told) == 1
    assert f"{word}: odd (" in told[0]


def test_one_patient_in_mmol(files):
    in_mmol = trace(3) / 18.016
    with pytest.raises(InputError, match=r'(?s)patient odd look like mmol/L.*unit = "auto"'):
        cohort_with(files, in_mmol)
    with pytest.raises(InputError, match="patients a, b look like mg/dL"):
        cohort_with(files, in_mmol, variables={"glucose": {"unit": "mmol/L"}})
    converted = cohort_with(files, in_mmol, variables={"glucose": {"unit": "auto"}})
    assert converted.table["glucose"].to_list() == pytest.approx(
        cohort_with(files, trace(3)).table["glucose"].to_list()
    )


def test_a_unit_that_changes_in_mid_record(files):
    with pytest.raises(InputError, match="patient odd look like mmol/L on some days"):
        cohort_with(files, np.where(ROWS > 900, trace(3) / 18, trace(3)))


def test_a_patient_on_another_scale(files):
    celsius = {who: 37 + (trace(seed) - 150) / 50 for seed, who in enumerate("abc")}
    settings = {"preset": "none", "variables": {"fever": {}}}
    assert files.csv(as_text(table(name="fever", **celsius)), **settings).summary.warnings == ()
    celsius["c"] = celsius["c"] * 1.8 + 32
    assert warned(files.csv(as_text(table(name="fever", **celsius)), **settings), "°C and °F", "(c)")


def test_implausible_values(files):
    rows = (
        table(a=trace(1)).head(3).with_columns(glucose=pl.Series([100, 0, 5000]), bolus=pl.Series([0, 80, 0]))
    )
    cohort = files.csv(as_text(rows.with_columns(carbs=pl.Series([10, -5, 0]))))
    assert cohort.table.select("glucose", "bolus", "carbs").rows() == [(100, 80, None)]
    assert counts(cohort, "dropped", "outside its range") == 3
    assert warned(cohort, "bolus", "implausible", "(a)")
    assert warned(cohort, "glucose: dropped 2 values")


def test_one_trace_under_two_patients(files):
    cohort = cohort_with(files, np.where(ROWS < 500, trace(1), trace(3)))
    assert warned(cohort, "same glucose trace", "a and odd")
    assert cohort.table["glucose"].null_count() == 0


def test_a_trace_beside_a_second_one_is_taken_out(files):
    own = table(owner=trace(1)).head(600)
    host = table(host=trace(2)).with_columns(pl.col("time") + timedelta(minutes=2))
    cohort = files.csv(as_text(pl.concat([own, host, own.with_columns(patient=pl.lit("host"))])))
    assert warned(cohort, "host holds the trace of owner")
    assert cohort.table.filter(patient="owner")["glucose_readings"].sum() == 600
    assert cohort.table.filter(patient="host")["time"].min() > own["time"].max()


def test_an_action_that_never_varies(files):
    rows = table(a=trace(1), b=trace(2))
    hourly = (pl.col("time").dt.minute() == 0).cast(pl.Int32)
    assert warned(files.csv(as_text(rows.with_columns(bolus=hourly))), "never varies in the whole cohort")
    varied = hourly * pl.when(patient="a").then(pl.col("time").dt.hour()).otherwise(1)
    assert warned(files.csv(as_text(rows.with_columns(bolus=varied))), "never varies in b,")


def test_a_step_shorter_than_the_sampling(files):
    assert warned(files.csv(as_text(table(minutes=240, a=trace(1)))), "Only 25%", "glucose", "longer step")


def test_ids_that_are_nearly_equal(files):
    assert warned(files.csv(as_text(table(p1=trace(1), P1=trace(2)))), "P1 and p1")


def test_a_code_for_no_value(files):
    text = as_text(table(name="oxygen (%)", a=np.where(HOLE, 999, trace(1) / 4)))
    settings = {"preset": "none", "variables": {"oxygen": {}}}
    cohort = files.csv(text, **settings)
    assert warned(cohort, "39 values of 999", "missing")
    assert warned(cohort, "above 100 %", "implausible")
    assert files.csv(text, missing=999, **settings).summary.warnings == ()
