"""Sparse labs, words, static columns and short stays, from files."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from cohort_files import START, as_text, counts, invent, load, warned, write

from orderlib import InputError, OrderWarning, export_transitions
from orderlib.flows.cli import main
from orderlib.settings import Settings, load_settings

WARD = """preset = "none"
[variables]
pulse = {}
rhythm = {}
age = {}
drug = { role = "action" }
"""


def ward(patients=6, steps=30):
    """Lactate is measured in every fifth step, and never in the first patient."""
    rng, rows = np.random.default_rng(0), patients * steps
    who, hour = np.divmod(np.arange(rows), steps)
    lactate = np.where((hour % 5 == 1) & (who > 0), rng.uniform(1, 4, rows).round(1), np.nan)
    return pl.DataFrame(
        {
            "patient": [f"p{each}" for each in who],
            "time": [START + timedelta(hours=int(each)) for each in hour],
            "pulse": rng.normal(80, 8, rows).round(1),
            "rhythm": rng.choice(["sinus", "AF", "paced"], rows),
            "age": 20 + 14 * (who % 6),
            "drug": rng.choice(["none", "low", "high"], rows),
            "lactate": pl.Series(lactate, nan_to_null=True),
        }
    )


def saved(folder, table, lactate="{}"):
    write(folder / "ward.csv", as_text(table))
    return load_settings(write(folder / "settings.toml", f"{WARD}lactate = {lactate}\n"))


def read(folder, table, lactate="{}"):
    settings = saved(folder, table, lactate)
    cohort = load(folder, **settings.model_dump())
    return cohort, cohort.panel(settings)


def one_variable(files, rows, **entry):
    text = "".join(f"a,2031-03-14T{row.replace(',', ',x,', 1)}\n" for row in rows)
    pulse = "".join(f"a,2031-03-14T0{hour}:00,pulse,{60 + hour}\n" for hour in range(4))
    cohort = files.long(text + pulse, preset="none", variables={"pulse": {}, "x": entry})
    words = cohort.labels.get("x")
    return cohort, [words[int(code)] if words and code is not None else code for code in cohort.table["x"]]


def test_a_sparse_lab_costs_its_own_cells_only(tmp_path):
    cohort, panel = read(tmp_path, ward())
    assert (cohort.summary.usable_steps, panel.steps, panel.patients) == (180, 180, 6)
    assert np.isnan(panel.x).sum(axis=0).tolist() == [0, 0, 150, 0]
    assert (panel.context_names, panel.categories) == (("age",), ("rhythm", "drug"))
    assert cohort.labels["drug"] == ("high", "low", "none")
    assert cohort.summary.warnings == ()


def test_a_long_table_cut_into_files_gives_the_same_panel(tmp_path):
    _, wide = read(tmp_path / "wide", ward())
    rows = (
        ward()
        .with_columns(pl.exclude("time").cast(pl.String))
        .unpivot(index=["patient", "time"])
        .drop_nulls()
    )
    write(tmp_path / "long" / "none.csv", as_text(rows.filter(value="none")))
    assert read(tmp_path / "long", rows.remove(value="none"))[1].digest() == wide.digest()


def test_one_reading_for_each_patient_is_static_only_at_the_start(tmp_path):
    table = ward(steps=5).with_columns(age=pl.when(time=START).then("age"))
    _, panel = read(tmp_path, table)
    assert "lactate" in panel.state_names and panel.context_names == ("age",)
    assert not np.isnan(panel.context).any()


def test_a_carried_lab_is_context_with_its_age(tmp_path):
    _, panel = read(tmp_path, ward(), "{ carry = true }")
    assert panel.state_names == ("pulse", "rhythm") and panel.patients == 6
    assert panel.context_names == ("age", "lactate", "age of lactate")


def test_only_real_times_give_a_clock(tmp_path, files):
    assert read(tmp_path / "real", ward())[1].clock[:3].tolist() == [[22, 3], [23, 3], [0, 4]]
    cohort = files.csv("id,time,glucose\na,0,100\na,1,120\n", time_format="hours")
    assert cohort.panel(Settings(time_format="hours")).clock.shape == (2, 0)


def test_a_short_silence_is_a_hole_and_a_long_one_a_gap(files):
    events = invent(patients=1).remove(pl.col("time").dt.hour() == 10)
    cohort = files.csv(as_text(events))
    assert np.flatnonzero(~cohort.usable.to_numpy()).tolist() == [7, 8, 9]
    assert cohort.summary.variables[0].holes == 1


def test_codes_are_never_averaged(files):
    rows = ["00:00,1", "00:30,9", "01:00,1", "01:00,9", "02:00,1.0", "02:00,1", "03:00,NA"]
    cohort, found = one_variable(files, rows, category=True)
    assert found == ["9", None, "1", None]
    assert (counts(cohort, "dropped", "conflicting"), counts(cohort, "dropped", "equal copy")) == (2, 1)


def test_no_entry_can_be_a_label(files):
    _, found = one_variable(files, ["00:00,Aspirin", "02:00,ASPIRIN."], category=True, empty="zero")
    assert found == ["aspirin", "none", "aspirin", "none"]


def test_yes_and_no_are_numbers_unless_other_words_join_them(files):
    assert one_variable(files, ["00:00,yes", "01:00,no", "02:00,none"])[1] == [1, 0, None, None]
    assert one_variable(files, ["00:00,yes", "01:00,no", "02:00,maybe"])[1] == ["yes", "no", "maybe", None]


def test_a_word_among_numbers_is_refused(files):
    with pytest.raises(InputError, match=r'line 3: "ERR" is not a number.*category = true'):
        one_variable(files, ["00:00,1", "01:00,ERR"])
    write(files.path / "other.csv", "patient,time,x\nb,2031-03-14T08:00,2\n")
    one_variable(files, ["01:00,ERR"])
    with pytest.raises(InputError, match=r'cohort\.csv: "err" is not a number.*other\.csv') as refusal:
        load(files.path, preset="none", variables={"pulse": {}, "x": {}})
    assert "err" not in refusal.value.safe


def test_labels_in_an_assumed_encoding_get_a_warning(files):
    text = "id,time,x\na,2031-03-14T08:00,régulier\n".encode("cp1252")
    assert warned(files.csv(text, preset="none", variables={"x": {}}), "labels", "encoding")


def test_an_id_is_no_category(tmp_path):
    with pytest.raises(InputError, match="rhythm holds 6 different words, and looks like an id"):
        read(tmp_path, ward().with_columns(rhythm="name " + pl.col("patient")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('variables.x = { category = true, aggregation = "mean" }', "a category has no mean"),
        ("variables.x = { category = true, scale = 2 }", "scale is for numbers"),
        ('preset = "none"\nvariables.x.carry = true', "none is left to predict"),
    ],
)
def test_settings_that_contradict_each_other(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_settings(write(tmp_path / "mine.toml", text))


def test_check_tells_of_holes_and_reach_and_writes_labels(tmp_path, capsys):
    saved(tmp_path / "ward", ward(patients=200, steps=3))
    assert main(["check", str(tmp_path / "ward"), "--hourly", str(tmp_path / "out.csv")]) == 0
    printed = capsys.readouterr()
    assert "600 usable steps of 200 patients" in printed.out and "can reach lag 2" in printed.out
    assert printed.err == ""
    assert set(pl.read_csv(tmp_path / "out.csv")["rhythm"]) == {"sinus", "af", "paced"}

    saved(tmp_path / "ward", ward(steps=12))
    assert main(["check", str(tmp_path / "ward")]) == 0
    assert "variables.lactate.carry = true" in capsys.readouterr().out


def test_the_export_takes_labels_and_carried_values(tmp_path):
    saved(tmp_path, ward(), "{ carry = true }")
    with pytest.warns(OrderWarning, match="35 steps with a hole. No step is left of p0"):
        found = export_transitions(tmp_path, 1, tmp_path / "out.npz", reward=lambda s, a, n: n["pulse"])
    assert found.observation_names[-2:] == ("lactate[t]", "age of lactate[t]")
    assert found.observations[:6, -1].tolist() == [0, 1, 2, 3, 4, 0]
    assert (found.action_space, found.action_size) == ("discrete", 3)
    with np.load(tmp_path / "out.npz") as file:
        assert ["drug", "2", "none"] in file["labels"].tolist()
