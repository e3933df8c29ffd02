"""The T1D-UOM layout: invented files for each rule, then the real cohort where it is at hand."""

from datetime import datetime
from pathlib import Path

import polars as pl
import pytest
from cohort_files import counts, invent, load, warned, write, write_ohio

from orderlib import InputError

REAL = Path(__file__).parents[4] / "shared" / "data" / "t1d-uom"
HEADERS = {
    "Glucose": "bg_ts,value",
    "Bolus": "bolus_ts,bolus_dose",
    "Basal": "basal_ts,basal_dose,insulin_kind,,",
    "Nutrition": "meal_ts,meal_tag,carbs_g",
    "Activity": "activity_ts,activity_type,active_time_s,met",
}


def cohort_of(folder, **streams):
    """Rows begin with the day of February and the time."""
    for name, rows in streams.items():
        lines = [HEADERS[name], *(f"{row[:2]}/02/2031{row[2:]}" for row in rows)]
        write(folder / f"{name} Data" / f"UoM{name}9001.csv", "\r\n".join(lines).encode("utf-8-sig"))
    write(folder / "Sleep Data" / "UoMsleep9001.csv", "sleep_ts,level\n")
    return load(folder)


def test_each_stream(tmp_path):
    cohort = cohort_of(
        tmp_path,
        Glucose=["03 08:00,5", "03 09:00,0.1", "03 10:00,10", "03 11:00,10"],
        Bolus=["03 09:10,2", "03 09:10,", "03 11:00,0"],
        Basal=["03 08:00,9,R,,", "03 08:00,1,R,,", "03 09:30,0,R,,", "03 10:00,20,L,,"],
        Nutrition=['03 08:00,"Tea, toast",20.5', "03 10:00,Soup,", "03,Cake,50", "03 11:30,Pear,10"],
        Activity=[
            *("03 08:00,SEDENTARY,600,1", "03 08:00,WALKING,300,4", "03 08:00,WALKING,300,4"),
            *("03 08:15,SEDENTARY,900,1", "03 08:30,UNMONITORED,900,1", "03 08:45,GENERIC,2000,9"),
            "03 09:00,WALKING,900,4",
        ],
    )
    assert cohort.table["time"][0] == datetime(2031, 2, 3, 8)
    assert cohort.table.select("glucose", "carbs", "exercise", "bolus", "basal", "long_acting").rows() == [
        (90.08, 20.5, 0.5, None, 1, None),
        (40, 0, None, 2, 0.5, None),
        (180.16, None, None, 0, None, 20),
        (180.16, 10, None, 0, None, None),
    ]
    assert (counts(cohort, "dropped", "no time"), counts(cohort, "repaired", "marker")) == (1, 1)


def test_a_hole_of_days_is_unknown(tmp_path):
    cohort = cohort_of(
        tmp_path, Glucose=["01 00:00,5", "09 00:00,6"], Bolus=["01 12:00,1", "03 11:00,1", "07 00:00,1"]
    )
    known = cohort.table.drop_nulls("bolus")["time"]
    assert (len(known), known[0], known[-2]) == (49, datetime(2031, 2, 1, 12), datetime(2031, 2, 3, 11))


def test_it_is_not_pooled_with_another_format(tmp_path):
    write_ohio(invent(), tmp_path)
    with pytest.raises(InputError, match="cannot be pooled"):
        cohort_of(tmp_path, Glucose=["01 00:00,5"])


@pytest.mark.skipif(not REAL.is_dir(), reason="the T1D-UOM data set is not beside the repository")
def test_the_real_cohort():
    cohort = load(REAL)
    left_out = {patient.id: patient.reason for patient in cohort.summary.patients if not patient.included}
    assert left_out == {"2303": "no bolus"}
    assert cohort.summary.usable_steps == pytest.approx(36_600, rel=0.01)
    assert counts(cohort, "dropped", "glucose: equal copy") == pytest.approx(15_658, abs=1)
    assert counts(cohort, "repaired", "glucose: conflicting") == 253
    assert counts(cohort, "repaired", "marker") == 7
    assert counts(cohort, "dropped", "bolus: blank") == 192
    assert counts(cohort, "dropped", "carbs: blank") == 42
    assert cohort.table.filter(patient="2304")["time"].min() >= datetime(2023, 11, 27)
    assert warned(cohort, "2304", "trace of 2303")
    assert warned(cohort, "bolus", "implausible", "2313")
    assert not warned(cohort, "stretches")
    assert cohort.table["exercise"].quantile(0.99) == pytest.approx(2.2, abs=0.2)
    doses = pl.read_csv(REAL / "Insulin Data/Bolus Data/UoMBolus2301.csv")["bolus_dose"]
    assert cohort.table.filter(patient="2301")["bolus"].sum() == pytest.approx(doses.sum())
