"""One cohort in every layout, and cohorts that are not diabetes."""

import runpy
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cohort_files import (
    MEDS_VARIABLES,
    as_text,
    counts,
    invent,
    load,
    warned,
    widen,
    write,
    write_meds,
    write_ohio,
)
from polars.testing import assert_frame_equal

from orderlib import InputError, estimate_order
from orderlib.cohort.demo import write_demo
from orderlib.cohort.pipeline import load_cohort
from orderlib.cohort.proposal.trial import propose
from orderlib.cohort.reading import read_sources
from orderlib.cohort.sources import find_sources
from orderlib.settings import Settings, load_settings

ROOT = Path(__file__).parents[2]


def order_of(cohort, settings):
    found = cohort.trajectories(settings)
    return estimate_order(found.states, found.actions, max_order=4).order


def test_the_demo_has_order_2_in_every_layout(tmp_path):
    write_demo(tmp_path / "ohio")
    settings = Settings()
    demo = load(tmp_path / "ohio")
    assert (demo.summary.simulated, len(demo.summary.included), demo.summary.warnings) == (True, 12, ())
    assert order_of(demo, settings) == 2

    parts = [each.table for each in read_sources(find_sources(tmp_path / "ohio", settings), settings)]
    events = pl.concat(parts).filter(pl.col("variable") != "basal")
    # A table's exercise stands for its whole hour, and the demo's lasts half of one.
    halved = pl.when(variable="exercise").then(pl.col("value") / 2).otherwise("value")
    events = events.select("patient", "time", "variable", value=halved)
    cohort = load(write(tmp_path / "long.csv", as_text(events)))
    assert_frame_equal(cohort.table.drop("basal"), demo.table.drop("basal"))
    assert cohort.panel(settings).digest() == demo.panel(settings).digest()


def test_xml_csv_excel_and_meds_give_one_table(tmp_path):
    events = invent(patients=3, hours=60)
    ohio = load(write_ohio(events, tmp_path / "ohio"))
    widen(events).write_excel(tmp_path / "wide.xlsx")
    others = {
        "long table": load(write(tmp_path / "long.csv", as_text(events))),
        "wide table": load(tmp_path / "wide.xlsx"),
        "MEDS": load(write_meds(events, tmp_path / "meds"), variables=MEDS_VARIABLES),
    }
    for name, cohort in others.items():
        assert cohort.summary.format == name
        assert_frame_equal(cohort.table, ohio.table, check_exact=True)
        assert cohort.panel(Settings()).digest() == ohio.panel(Settings()).digest()


def advice(path):
    with pytest.raises(InputError) as caught:
        load(path)
    assert "--propose" in str(caught.value)
    return str(caught.value), propose(path, {}, lambda values: Settings(**values)).values


def test_meds_without_a_mapping_lists_its_codes(tmp_path):
    folder = write_meds(invent(), tmp_path)
    message, settings = advice(folder)
    assert "EVENT//GLUCOSE//1" in message
    assert load(folder, **settings).summary.usable_steps == 54
    with pytest.raises(InputError, match=r"No file has values under LAB//7.*EVENT//CARBS//1"):
        load(folder, variables={"glucose": "EVENT//GLUCOSE//1", "carbs": "LAB//7"})


def test_an_unknown_diabetes_table_loads_with_the_proposed_settings(files):
    events = invent()
    names = {
        "patient": "Pseudonym",
        "time": "Zeit",
        "glucose": "BZ (mmol/l)",
        "bolus": "Insulin",
        "carbs": "Meal",
    }
    wide = widen(events).with_columns(pl.col("glucose") / 18.016).rename(names | {"basal": "Basalrate"})
    path = write(files.path / "export.csv", as_text(wide))
    message, settings = advice(path)
    assert all(name in message for name in names.values())
    assert_frame_equal(load(path, **settings).table, files.csv(as_text(events)).table)


def test_the_worked_example(tmp_path):
    runpy.run_path(str(ROOT / "examples/icu/invent.py"))["main"](tmp_path / "icu.csv")
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    config = ROOT / "examples/icu/settings.toml"
    assert config.read_text(encoding="utf-8") in page
    settings = load_settings(config)
    cohort = load_cohort(tmp_path / "icu.csv", settings)
    assert cohort.summary.warnings == ()
    assert cohort.trajectories(settings).action_names == ("fluids", "noradrenaline")
    assert order_of(cohort, settings) == 3


def glupredkit(**columns):
    times = [datetime(2031, 3, 14, 8, 5) + timedelta(minutes=5 * row) for row in range(24)]
    table = pl.DataFrame({"date": times, "CGM": [100.0] * 12 + [130.0] * 12, "carbs": 0.0, **columns})
    return as_text(table.with_columns(id=pl.lit("007"), is_test=False), "%F %T")


BOLUS = np.array([0.0] * 11 + [3.0] + [0.0] * 12)


@pytest.mark.parametrize("given", ["bolus basal", "bolus basal insulin", "bolus insulin", "basal insulin"])
def test_a_glupredkit_stamp_closes_its_interval(files, given):
    columns = {"bolus": BOLUS, "basal": np.full(24, 1.2), "insulin": BOLUS + 0.1}
    cohort = files.csv(glupredkit(**{name: columns[name] for name in given.split()}))
    assert cohort.summary.format == "GluPredKit"
    assert cohort.table.select("patient", pl.col("time").dt.hour(), "glucose", "bolus", "basal").rows() == [
        ("007", 8, 100, 3, 1.2),
        ("007", 9, 130, 0, 1.2),
    ]


def test_glupredkit_with_total_insulin_alone(files):
    cohort = files.csv(glupredkit(insulin=BOLUS + 0.1))
    assert cohort.table["bolus"].to_list() == [4.2, 1.2]
    assert warned(cohort, "includes basal")
    assert files.csv(glupredkit(bolus=BOLUS), stamps="start").table["bolus"].to_list() == [0, 3, 0]


def test_basal_may_count_in_the_action(files):
    text = glupredkit(bolus=BOLUS, basal=np.full(24, 1.2))
    assert files.csv(text).table["action"].to_list() == [1, 0]
    assert files.csv(text, basal_in_action=True).table["action"].to_list() == [2, 1]


def test_iglu_has_glucose_alone(files):
    cohort = files.csv("id,time,gl\nS 1,2031-03-14 08:02:11,100\nS 1,2031-03-14 09:07:00,120\n")
    found = cohort.trajectories(Settings())
    assert (found.state_names, found.actions, found.states[0].tolist()) == (
        ("glucose",),
        None,
        [[100], [120]],
    )
    assert warned(cohort, "bolus is absent")


def test_visits_counted_in_days(files):
    text = "id,day,mood,drug,visit\na,0,3,high,x\na,1,4,,\na,3,5,low,y\nb,-1,2,,\nb,0,6,,\n"
    variables = {
        "mood": {},
        "drug": {"role": "action", "aggregation": "sum", "words": {"Low": 1, "High": 2}},
        "visits": {"source": "visit", "aggregation": "count"},
    }
    cohort = files.csv(
        text, preset="none", step="1 day", time_column="day", time_format="days", variables=variables
    )
    rows = [(3, 2, 1), (4, 0, 0), (None, 0, 0), (5, 1, 1), (2, 0, 0), (6, 0, 0)]
    assert cohort.table.select("mood", "drug", "visits").rows() == rows
    assert len(cohort.summary.included) == 2, "a patient who was never treated stays in"


def test_a_patient_needs_some_state_and_some_action(files):
    events = invent(patients=4)
    for patient, variable in (("902", "carbs"), ("904", "bolus")):
        events = events.remove(patient=patient, variable=variable)
    cohort = files.csv(as_text(events) + "905,2031-03-13T08:00,bolus,1\n", exclude_patients=903)
    reasons = [patient.reason for patient in cohort.summary.patients]
    assert reasons == [None, None, "in exclude_patients", "no bolus", "no glucose"]
    assert cohort.table["patient"].n_unique() == 4
    assert cohort.trajectories(Settings()).ids == ("901", "902")


def test_context_from_the_clock_and_from_the_files(files):
    settings = Settings(context=["hour", "basal"])
    found = load_cohort(write(files.path / "a.csv", as_text(invent())), settings).trajectories(settings)
    assert found.context_names == ("basal", "hour")
    assert found.context[1][:3, 1].tolist() == [22, 23, 0]
    assert all(np.isnan(part[1][7:10]).all() for part in (found.states, found.actions, found.context))


def test_a_silent_diary(files):
    silent = (pl.col("variable") == "carbs") & pl.col("time").dt.day().is_between(14, 16)
    text = as_text(invent(patients=1, hours=140).filter(~silent))
    cohort = files.csv(text)
    assert cohort.table["carbs"].null_count() == 0
    assert warned(cohort, "carbs has no entry", "max_silence")
    unknown = files.csv(text, max_silence="48h").table.filter(pl.col("time").dt.day().is_between(14, 16))
    assert unknown["carbs"].null_count() == 72


def test_min_readings(files):
    cohort = files.csv(as_text(invent().slice(1)), min_readings=3)
    assert cohort.table["glucose"][0] is None
    assert counts(cohort, "dropped", "min_readings") == 1


def test_an_empty_cell_among_written_zeros_is_unknown(files):
    rows = "".join(f"p,2031-03-14T0{at}:00,10{at},{dose}\n" for at, dose in enumerate(["0", "", "2", "0"]))
    text = "id,time,glucose,bolus\n" + rows
    assert files.csv(text).table["bolus"].to_list() == [0, None, 2, 0]
    assert files.csv(text.replace(",0\n", ",\n")).table["bolus"].to_list() == [0, 0, 2, 0]
