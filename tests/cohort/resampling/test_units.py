"""Units are converted or refused, and equal values are copies only where the times can tell."""

from datetime import datetime, timedelta

import pytest
from cohort_files import counts, load, warned, write

from orderlib import InputError
from orderlib.cohort.measures import conversion, trailing_unit


def own(**entry):
    return {"preset": "none", "variables": {"x": entry}}


def hourly(values, patient="a"):
    start = datetime(2031, 3, 14)
    return "".join(f"{patient},{start + timedelta(hours=at)},{value}\n" for at, value in enumerate(values))


@pytest.mark.parametrize(
    ("value", "source", "target", "name", "expected"),
    [
        (98.6, "°F", "degC", "", 37),
        (40, "Celsius", "[degF]", "", 104),
        (220.462, "lbs", "KG", "", 100),
        (2, "mg/h", "µg/min", "", 33.3333),
        (0.1, "mcg/kg/min", "mg/kg/hr", "", 0.006),
        (10, "kPa", "mm Hg", "", 75.006),
        (7, "K/uL", "x10^9/L", "", 7),
        (240, "mL/24h", "mL per hour", "", 10),
        (1, "mg/dL", "umol/L", "serum creatinine", 88.4),
        (4, "mEq/L", "mmol/L", "potassium", 4),
    ],
)
def test_a_conversion(value, source, target, name, expected):
    factor, offset = conversion(source, target, name)
    assert value * factor + offset == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("pair", ["mg mL", "mcg/kg/min mcg/min", "mg/dL mmol/L", "mg/kg %", "cuff mmHg"])
def test_no_conversion(pair):
    assert conversion(*pair.split()) is None


def test_only_a_clear_ending_is_a_unit():
    labels = ["LAB//1//insp/min", "weight_lb", "temp_f", "dose_mg_h", "LAB//1//UNK", "pulse_min", "fluid_in"]
    assert [trailing_unit(label) for label in labels] == ["insp/min", "lb", "f", "mg/h", None, None, None]


@pytest.mark.parametrize(
    "text",
    [
        "subject_id,time,code,numeric_value\na,{0},T//1//°F,98.6\na,{1},T//2//°C,38\n",
        "id,time,variable,value,unit\na,{0},T,98.6,degF\na,{1},T,38,C\n",
        "id,time,T (°F),T (°C)\na,{0},98.6,\na,{1},,38\n",
        "id,time,temp_f,temp_c\na,{0},98.6,\na,{1},,38\n",
        "id,time,T,unit\na,{0},98.6,F\na,{1},38,C\n",
    ],
)
def test_sources_are_brought_into_one_unit(files, text):
    text = text.format("2031-03-14 08:00", "2031-03-14 09:00")
    source = ["T", "T//*", "T (*", "temp_*"]
    cohort = files.csv(text, **own(source=source, unit="°C"))
    assert cohort.table["x"].to_list() == pytest.approx([37, 38])
    assert counts(cohort, "repaired", "converted from") == 1
    assert warned(files.csv(text, **own(source=source)), "All were converted to")


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("mg mL mL", "cannot be converted"),
        ("mg scoop mg", "cannot be converted"),
        ("mg g ", "without a unit"),
    ],
)
def test_units_are_never_mixed(files, units, message):
    rows = hourly(f"x,{value},{unit}" for value, unit in zip((500, 2, 3), units.split(" "), strict=True))
    with pytest.raises(InputError, match=message):
        files.csv("id,time,variable,value,unit\n" + rows, **own())


def test_a_scale_is_not_applied_on_top_of_a_conversion(files):
    cohort = files.csv("id,time,d (mcg)\n" + hourly([500]), **own(source="d (mcg)", unit="mg", scale=0.001))
    assert cohort.table["x"].to_list() == [0.5]


def test_amounts_that_do_not_fit_their_unit(files):
    cohort = files.csv("id,time,glucose,carbs\n" + hourly(f"{100 + at},{2 + at % 3}" for at in range(8)))
    assert warned(cohort, "carbs looks too small for g in a")
    cohort = files.csv("id,time,x (L)\n" + hourly(range(500, 508)), **own(aggregation="sum"))
    assert warned(cohort, "x looks too large for L in a")


def test_streams_of_zeros(files):
    moving = [60 + at * 7 % 13 for at in range(240)]
    rows = hourly(moving) + hourly([0] * 30, "b") + hourly([*moving[1:97], *[0] * 72, *moving[:48]], "c")
    cohort = files.csv("id,time,x\n" + rows, **own())
    assert warned(cohort, "x is 0 throughout in b.") and warned(cohort, "x is 0 for 3 days or more in c.")


@pytest.mark.parametrize(("clock", "mean"), [("", 4), (" 08:05", 5)])
@pytest.mark.parametrize(("header", "name"), [("x", ""), ("variable,value", "x,")])
def test_equal_values_are_copies_only_at_a_fine_stamp(files, header, name, clock, mean):
    rows = "".join(f"a,2031-03-14{clock},{name}{value}\n" for value in (2, 2, 8))
    assert files.csv(f"id,time,{header}\n{rows}", step="1d", **own()).table["x"].to_list() == [mean]


def test_two_exports_of_a_diary_count_once(tmp_path):
    rows = "".join(f"a,2031-03-{day},{value}\n" for day in range(10, 20) for value in (day, day, 3))
    for name in ("one.csv", "two.csv"):
        write(tmp_path / name, "id,date,x\n" + rows)
    assert load(tmp_path, step="1d", **own()).table["x_readings"].to_list() == [3] * 10
