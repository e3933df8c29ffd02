"""Records that are not what they seem, and silence about those that are merely unusual."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from cohort_files import as_text, counts, load, warned

from orderlib import InputError

DAY = datetime(2031, 3, 14)


def draw(seed=0):
    return np.random.default_rng(seed)


def hourly(files, patients, name="x", entry=None, **settings):
    rows = [
        f"{who},{DAY + timedelta(hours=hour)},{value}"
        for who, values in patients.items()
        for hour, value in enumerate(values)
    ]
    text = "\n".join([f"id,time,{name}", *rows])
    return files.csv(text, preset="none", variables={name: entry or {}}, **settings)


def amounts(files, entries, role="state", aggregation="sum", **settings):
    """Entries are (device, first minute, minutes or None, amount)."""
    rows = [f"a,monitor,{DAY + timedelta(hours=hour)},,pulse,{60 + hour * 7 % 11}" for hour in range(48)]
    for device, minute, length, amount in entries:
        start = DAY + timedelta(minutes=minute)
        rows.append(f"a,{device},{start},{start + timedelta(minutes=length) if length else ''},x,{amount}")
    variables = {"pulse": {}, "x": {"aggregation": aggregation, "role": role}}
    text = "\n".join(["id,device,time,until,variable,value", *rows])
    return files.csv(text, preset="none", end_column="until", variables=variables, **settings)


SIZES = [100 + hour * 137 % 400 for hour in range(48)]
WALKS = [("phone", 60 * hour + 10, 10, size) for hour, size in enumerate(SIZES)]
DOSES = [("pump", 60 * hour + 10, None, size) for hour, size in enumerate(SIZES)]


@pytest.mark.parametrize(
    ("entries", "number"),
    [
        (WALKS + [("watch", at + 1, 10, size + 3) for _, at, _, size in WALKS], 48),
        (WALKS + [("watch", at + part, 2, size / 5) for _, at, _, size in WALKS for part in (1, 4, 7)], 144),
        (DOSES + [("app", at + 2, None, size) for _, at, _, size in DOSES], 48),
        (DOSES + [("app", at + 0.5, None, size) for _, at, _, size in DOSES[20:26]], 6),
        (DOSES + DOSES[5:6], 1),
    ],
)
def test_amounts_recorded_twice(files, entries, number):
    assert warned(amounts(files, entries), f"x has {number} amount", "twice (a)", "keep_rows")


def test_one_device_is_chosen(files):
    both = WALKS + [("watch", at + 1, 10, size + 3) for _, at, _, size in WALKS]
    cohort = amounts(files, both, keep_rows={"device": ["phone", "monitor"]})
    assert cohort.table["x"].sum() == sum(SIZES) and not warned(cohort, "twice")


def test_a_drip_sent_twice(files):
    assert warned(amounts(files, WALKS * 2, "action", "rate"), "48 amounts", "twice")


@pytest.mark.parametrize(
    ("entries", "role"),
    [
        ([("pump", 5 * at, None, 0.05) for at in range(200)], "action"),
        ([("phone", 10 * at, 10, 300 + at % 7) for at in range(200)], "state"),
        (DOSES + [("pump", at + 2, None, size / 4) for _, at, _, size in DOSES], "action"),
        ([("pump", 60 * at, 200, size) for at, size in enumerate(SIZES[:40])], "action"),
    ],
)
def test_amounts_that_only_follow_closely(files, entries, role):
    assert not warned(amounts(files, entries, role), "twice")


PULSE = draw().normal(85, 14, 300).round()
SCORE = draw().integers(1, 6, 300)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        *((PULSE, code) for code in (999, 9999, 888, 999.9, -1, -9, -99, 0, 99)),
        *((SCORE, code) for code in (9, 99, 88, -1, -9)),
        (draw().uniform(40, 600, 300).round(), 999),
        (draw().normal(0, 5, 300).round(1), -99),
    ],
)
def test_a_code_for_no_value_is_named(files, values, code):
    coded = np.where(np.arange(300) % 4 == 1, code, values)
    assert warned(hourly(files, {"a": coded}), f"values of {code},", "(a)", "missing", "variables.x.range")
    assert not warned(hourly(files, {"a": coded}, missing=[code]), "code for no value")


def test_several_codes_and_one_under_a_scale(files):
    cohort = hourly(files, {"a": [*SCORE, 98, 99, -9]}, entry={"scale": 2})
    assert all(warned(cohort, f"1 value of {code},") for code in (98, 99, -9))
    assert not warned(hourly(files, {"a": [*SCORE, 99]}, entry={"range": [1, 5]}), "code for no value")


@pytest.mark.parametrize(
    "values",
    [
        np.minimum(draw().normal(97, 2, 300).round(), 99),
        draw().integers(0, 10, 300),
        draw().integers(-1, 2, 300),
        draw().integers(-5, 5, 300),
        draw().poisson(3, 300),
        draw().choice([0, 5, 8, 10, 12], 300),
        draw().integers(10, 90, 300) * draw(1).integers(0, 2, 300),
    ],
)
def test_ordinary_values_are_no_codes(files, values):
    assert not warned(hourly(files, {"a": values}), "code for no value")


@pytest.mark.parametrize("between_patients", [True, False])
@pytest.mark.parametrize(
    ("name", "values", "factor", "offset", "scales"),
    [
        ("fio2", draw().choice([0.21, 0.3, 0.4, 0.5, 0.6, 1], 120), 100, 0, "fractions and percentages"),
        ("t", draw().normal(37.2, 0.7, 120), 1.8, 32, "°C and °F"),
        ("glucose", draw().lognormal(2, 0.3, 120), 18, 0, "mmol/L and mg/dL"),
        ("creatinine", draw().lognormal(0, 0.4, 120), 88.4, 0, "mg/dL and µmol/L"),
        ("weight", draw().normal(3.4, 0.4, 120), 1000, 0, "1,000 times"),
    ],
)
def test_two_scales_are_named(files, name, values, factor, offset, scales, between_patients):
    at = np.arange(120)
    other = (at >= 80) & (between_patients | (at % 3 == 0))
    mixed = np.where(other, values * factor + offset, values).round(2)
    cohort = hourly(files, dict(zip("abc", mixed.reshape(3, 40), strict=True)), name)
    assert warned(cohort, "two scales", scales, f"{other.sum()} values", "(c)")
    assert not warned(hourly(files, {"a": values.round(2)}, name), "scale")


@pytest.mark.parametrize(
    ("name", "usual", "sickest"),
    [
        ("mood", lambda rng: rng.integers(6, 10, 40), [1] * 36 + [2] * 4),
        ("bilirubin", lambda rng: rng.lognormal(-0.3, 0.2, 40), draw().lognormal(2.9, 0.2, 40)),
        ("gcs", lambda rng: rng.choice([14, 15, 15, 15], 40), [3] * 38 + [4, 5]),
    ],
)
def test_the_sickest_are_on_the_same_scale(files, name, usual, sickest):
    patients = {f"p{number}": usual(draw(number)) for number in range(9)} | {"sick": sickest}
    cohort = hourly(files, patients, name)
    assert not warned(cohort, "scale") and not warned(cohort, "exclude")


def test_a_standardised_patient_among_raw_ones(files):
    cohort = hourly(files, {"a": PULSE[:50], "b": PULSE[50:100], "c": draw().normal(0, 1, 50).round(2)})
    assert warned(cohort, "scale", "c")


def test_carbs_in_exchanges(files):
    meals = {"a": [45, 60, 20, 80], "b": [4, 6.5, 2, 9]}
    assert warned(hourly(files, meals, "meal_carbs", {"aggregation": "sum"}), "in b,", "exchanges")


@pytest.mark.parametrize(
    "start", [datetime(1970, 1, 1), datetime(1970, 3, 15), datetime(2000, 1, 1), datetime(2015, 1, 1)]
)
def test_a_day_after_a_reset_of_the_clock(files, start):
    times = [DAY + timedelta(hours=hour) for hour in range(72)]
    times += [start + timedelta(hours=hour) for hour in range(24)]
    cohort = files.csv(as_text(pl.DataFrame({"id": "a", "time": times, "glucose": PULSE[:96]})))
    assert cohort.table.height == 72 and counts(cohort, "dropped", "glucose") == 24
    assert warned(cohort, f"24 readings dated {start.year}", "(a)", "reset")


def test_a_second_wave_is_kept(files):
    times = [datetime(year, 6, 1) + timedelta(days=day) for year in (2012, 2020) for day in range(20)]
    cohort = files.csv(as_text(pl.DataFrame({"id": "a", "time": times, "glucose": PULSE[:40]})), step="1d")
    assert cohort.table["glucose"].count() == 40 and warned(cohort, "of a pauses")


@pytest.mark.parametrize(
    ("cells", "unit", "expected"),
    [
        (["60%", "70", "40 %"], None, [60, 70, 40]),
        (["18/min", "20 bpm", "16"], None, [18, 20, 16]),
        (["37.5", "98.6 °F", "38°C"], "°C", [37.5, 37, 38]),
        (["<5 mmHg", "12 mm Hg"], None, [5, 12]),
    ],
)
def test_a_unit_follows_its_number(files, cells, unit, expected):
    cohort = hourly(files, {"a": cells}, entry={"unit": unit})
    assert cohort.table["x"].to_list() == pytest.approx(expected) and not warned(cohort, "unit")


def test_a_unit_after_a_number_is_not_ignored(files):
    assert warned(hourly(files, {"a": [70, 71, "154 lb"]}), "2 values without a unit", "variables.x.unit")
    with pytest.raises(InputError, match="is not a number"):
        files.long("a,2031-03-14 08:00,glucose,100\na,2031-03-14 08:00,carbs,2 servings\n")


def test_a_row_of_the_amount_beside_that_of_the_rate(files):
    rows = [
        f"a,{DAY + timedelta(hours=hour)},{cells}"
        for hour in range(4)
        for cells in (f"pulse,,,{70 + hour}", f"drug,,{5 + hour}," if hour < 3 else "drug,,,", "drug,4,,")
    ]
    drug = {"role": "action", "aggregation": "rate", "value_column": "rate"}
    text = "\n".join(["id,time,variable,amount,rate,value", *rows])
    cohort = files.csv(text, preset="none", variables={"pulse": {}, "drug": drug})
    assert cohort.table["drug"].to_list() == [5, 6, 7, None]
    assert counts(cohort, "dropped", "blank beside a rate") == 3 and not counts(cohort, "repaired", "")


def test_a_meds_result_beyond_a_limit(tmp_path):
    columns = {
        "subject_id": 1,
        "time": [DAY + timedelta(hours=hour) for hour in range(3)],
        "code": "LAB//troponin",
        "numeric_value": [0.5, None, None],
        "text_value": [None, "<0.1", "see note"],
    }
    pl.DataFrame(columns).write_parquet(tmp_path / "0.parquet")
    cohort = load(tmp_path, preset="none", variables={"troponin": "LAB//troponin"})
    assert cohort.table["troponin"].to_list() == [0.5, 0.1]
    assert (counts(cohort, "repaired", "beyond a limit"), counts(cohort, "dropped", "blank")) == (1, 1)


def test_a_state_that_holds_for_years_is_no_stray(files):
    text = "id,state,start,stop\na,low,0,10\na,high,10,2500\na,low,2500,2510\n"
    settings = {"time_column": "start", "end_column": "stop", "time_format": "days", "step": "1d"}
    cohort = files.csv(text, preset="none", variables={"state": {"category": True}}, **settings)
    assert cohort.table["state"].count() == 2510 and not warned(cohort, "year")
