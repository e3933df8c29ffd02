"""Proposed settings for each layout, on invented cohorts."""

import tomllib
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from cohort_files import as_text, invent, widen, write, write_meds, write_ohio

from orderlib import InputError
from orderlib.cohort.proposal import sample
from orderlib.cohort.proposal.draft import Doubt, Draft, Offer, as_toml
from orderlib.cohort.proposal.trial import propose
from orderlib.settings import load_settings

START = datetime(2031, 3, 14)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def saved(path, rows):
    return write(path, pl.DataFrame(rows, infer_schema_length=None).write_csv(datetime_format="%F %T"))


def proposed(path, **given):
    return propose(path, given, lambda values: load_settings(None, **values))


def size(proposal):
    return proposal.cohort.summary.persons, proposal.cohort.summary.usable_steps


def roles(proposal):
    return {name: entry["role"] for name, entry in proposal.values["variables"].items()}


def doubts(proposal):
    return " ".join(doubt.text for doubt in proposal.draft.doubts)


def test_an_adam_table(tmp_path, rng):
    rows = [
        {
            "STUDYID": "T9",
            "USUBJID": f"T9-{who}",
            "TRTSDT": date(2031, 1, 1 + who),
            "ADT": date(2031, 1, 1 + who) + timedelta(weeks=week),
            "PARAMCD": code,
            "AVAL": rng.integers(20),
        }
        for who in range(8)
        for code in ("PAIN", "SLEEP")
        for week in range(6)
    ]
    found = proposed(saved(tmp_path / "adqs.csv", rows))
    assert (found.values["patient_column"], found.values["time_column"]) == ("USUBJID", "ADT")
    assert size(found) == (8, 48) and roles(found) == {"pain": "state", "sleep": "state"}


def test_a_diary_counts_days_and_beeps_and_offers_every_item(tmp_path, rng):
    rows = [
        {"pp": who, "day": day, "beep": beep, "entry_id": rng.integers(10**6)}
        | {f"mood{item}": rng.integers(7) for item in range(15)}
        for who in range(5)
        for day in range(1, 6)
        for beep in range(1, 7)
        if (who + day + beep) % 7
    ]
    found = proposed(saved(tmp_path / "diary.csv", rows))
    assert (found.values["time_column"], found.values["step"]) == (["day", "beep"], "beep")
    assert size(found) == (5, len(rows)) and list(roles(found)) == [f"mood{item}" for item in range(15)]


@pytest.mark.parametrize(
    ("name", "time", "step"),
    [
        ("month", lambda k, rng: 3 * k, "3mo"),
        ("year", lambda k, rng: 2001 + k, "1y"),
        ("years", lambda k, rng: k and round(k + rng.uniform(-0.1, 0.1), 3), "1y"),
        ("period", lambda k, rng: k + 1, "beep"),
        ("week", lambda k, rng: [0, 1, 2, 4, 8, 12][k], "row"),
        ("day", lambda k, rng: 100 * k + int(rng.integers(95)), "row"),
        ("seen", lambda k, rng: date(2031, 1 + k, 1), "1mo"),
        ("seen", lambda k, rng: f"2031-{k + 1:02}", "1mo"),
        ("seen", lambda k, rng: START + timedelta(hours=4 * k), "4h"),
        ("seen", lambda k, rng: f"{k + 10}/03/31", "1d"),
        ("visit", lambda k, rng: ["Baseline", "W2", "W4", "W8", "W12", "End"][k], "row"),
    ],
)
def test_the_step_follows_the_spacing(tmp_path, rng, name, time, step):
    rows = [{"id": who, name: time(k, rng), "score": rng.normal()} for who in range(12) for k in range(6)]
    found = proposed(saved(tmp_path / "panel.csv", rows))
    assert (found.values["step"], size(found), roles(found)) == (step, (12, 72), {"score": "state"})
    assert "failed" not in doubts(found)


def test_visits_that_are_labels_must_be_in_order(tmp_path, rng):
    rows = [
        {"id": who, "time": f"Week {4 * k}", "score": rng.normal()} for who in range(12) for k in range(5)
    ]
    assert size(proposed(saved(tmp_path / "trial.csv", rows))) == (12, 60)
    with pytest.raises(InputError, match="not in their order"):
        proposed(saved(tmp_path / "trial.csv", sorted(rows, key=lambda row: row["time"])))


def test_a_missed_planned_visit_is_a_gap(tmp_path, rng):
    rows = [
        {"id": who, "week": week, "score": rng.normal()}
        for who in range(12)
        for week in (0, 1, 2, 4, 8, 12)
        if (who, week) != (3, 2)
    ]
    found = proposed(saved(tmp_path / "trial.csv", rows))
    assert found.values["planned_visits"] == [0, 1, 2, 4, 8, 12]
    assert size(found) == (12, 71) and found.cohort.table.height == 72


def test_copies_of_the_time_and_fixed_values_are_no_states(tmp_path, rng):
    rows = []
    for who in range(20):
        scores, days = rng.normal(size=6), np.cumsum(rng.integers(30, 400, 6))
        rows += [
            {"": len(rows) + k, "id": who, "futime": 3000 + who, "trt": who % 2, "day": days[k]}
            | {"alter": 50 + who + days[k] / 365.25, "n": k, "score": scores[k], "prev": scores[k - 1]}
            | {"dose": rng.integers(3), "height": 100 + days[k] / 20 + rng.uniform()}
            for k in range(6)
        ]
    found = proposed(saved(tmp_path / "visits.csv", rows))
    assert found.values["time_column"] == "day"
    assert roles(found) == {"score": "state", "dose": "action", "height": "state", "trt": "context"}
    text = as_toml(found.draft)
    assert "set by it: alter, n" in text and "score of the step before: prev" in text and "# futime =" in text


def test_values_find_the_id_and_the_time_where_names_do_not(tmp_path, rng):
    rows = [{"a": rng.normal(), "b": k, "c": who, "d": who % 2} for who in range(10) for k in range(10)]
    found = proposed(saved(tmp_path / "plain.csv", rows))
    assert (found.values["patient_column"], found.values["time_column"]) == ("c", "b")
    assert "by its values alone" in doubts(found)


def test_ids_that_start_anew_in_each_centre_are_not_blended(tmp_path, rng):
    rows = [
        {"center": site, "id": who, "visit": k, "score": rng.normal()}
        for site in (1, 2)
        for who in range(6)
        for k in range(4)
    ]
    found = proposed(saved(tmp_path / "sites.csv", rows))
    assert len(found.cohort.summary.included) == 12 and "starts anew in each center" in doubts(found)


def test_one_column_a_wave(tmp_path, rng):
    waves = ["bdi.pre", "bdi.2m", "bdi.4m", "bdi.10m"]
    rows = [{"arm": "ab"[who % 2]} | {name: rng.integers(40) for name in sorted(waves)} for who in range(30)]
    found = proposed(saved(tmp_path / "waves.csv", rows))
    assert (found.values["variables"]["bdi"]["waves"], found.values["wave_times"]) == (waves, [0, 2, 4, 10])
    assert size(found) == (30, 120)


def test_a_state_from_a_start_to_a_stop(tmp_path, rng):
    rows = []
    for who in range(20):
        ends = np.cumsum([0, *rng.integers(60, 120, 4)])
        rows += [
            {"id": who, "from": 1 + (k + who) % 2, "to": to, "Tstart": ends[k], "Tstop": ends[k + 1]}
            for k in range(4)
            for to in (2 - (k + who) % 2, 3)
        ]
    found = proposed(saved(tmp_path / "spells.csv", rows))
    assert found.values["variables"] == {
        "from": {"source": "from", "role": "state", "end_column": "Tstop", "category": True}
    }
    assert size(found)[0] == 20 and size(found)[1] > 200


def test_files_of_stays_with_a_table_of_outcomes(tmp_path, rng):
    for stay in range(8):
        rows = [
            {"Time": f"{hour:02}:{rng.integers(60):02}", "Parameter": name, "Value": rng.integers(1, 90)}
            for hour in range(30)
            for name in ["HR", "Noradrenaline", *(f"Lab{number}" for number in range(stay * 2, stay * 2 + 4))]
        ]
        saved(tmp_path / "set" / f"{1300 + stay}.txt", rows)
    saved(tmp_path / "Outcomes.txt", [{"RecordID": 1300 + stay, "Death": stay % 2} for stay in range(8)])
    found = proposed(tmp_path)
    assert (found.values["step"], size(found), len(roles(found))) == ("1h", (8, 240), 21)
    assert (roles(found)["noradrenaline"], roles(found)["death"]) == ("action", "unused")
    assert found.cohort.table.filter(patient="1301")["death"].unique().to_list() == [1]


def test_a_person_with_two_files_is_one_person(tmp_path, rng):
    for name in ("1001_0_20310314", "1002_0_20310401", "1002_1_20310521"):
        first = datetime.strptime(name[-8:], "%Y%m%d")
        saved(
            tmp_path / f"{name}.csv",
            [{"Date": first + timedelta(hours=k), "pulse": rng.normal()} for k in range(9)],
        )
    found = proposed(tmp_path)
    assert size(found) == (2, 27) and len(found.cohort.summary.included) == 3


def test_tables_with_different_headers_are_joined(tmp_path, rng):
    hours = [(who, START + timedelta(hours=k)) for who in range(6) for k in range(24)]
    saved(
        tmp_path / "vitals.csv", [{"stay_id": who, "charted": at, "pulse": rng.normal()} for who, at in hours]
    )
    given = [
        {"stay": who, "given": at, "drug_name": "Fluids", "amount": rng.integers(9)} for who, at in hours[::5]
    ]
    saved(tmp_path / "drugs.csv", given)
    saved(tmp_path / "people.csv", [{"stay_id": who, "age": 50 + 3 * who} for who in range(6)])
    saved(tmp_path / "wards.csv", [{"ward": name, "beds": 9} for name in "ABC"])
    found = proposed(tmp_path)
    assert size(found) == (6, 144) and roles(found) == {
        "pulse": "state",
        "fluids": "action",
        "age": "context",
    }
    assert found.values["ignore_files"] == ["wards.csv"] and "wards.csv" in doubts(found)


def test_carbs_and_bolus_under_other_names(files):
    events = invent()
    table = widen(events).rename({"carbs": "carb_input", "bolus": "bolus_volume_delivered"})
    found = proposed(write(files.path / "export.csv", as_text(table)))
    assert found.values["preset"] == "diabetes"
    assert found.cohort.table.equals(files.csv(as_text(events)).table)


def test_an_icu_table_gets_no_diabetes_preset(tmp_path, rng):
    rows = [
        {"rowid": at, "Stay no": at // 6, "Minute": at % 6 * 30}
        | {name: rng.integers(90) for name in ("Glucose", "Fentanyl bolus", "Bicarbonate")}
        for at in range(24)
    ]
    found = proposed(saved(tmp_path / "icu.csv", rows))
    assert (found.values["preset"], found.values["step"], size(found)) == ("none", "30min", (4, 24))
    assert roles(found) == {"glucose": "state", "fentanyl_bolus": "action", "bicarbonate": "state"}


def test_meds_codes_are_mapped(tmp_path):
    found = proposed(write_meds(invent(), tmp_path))
    assert found.values["variables"]["glucose"]["source"] == "EVENT//GLUCOSE//1" and size(found)[1] == 54


def test_a_known_layout_gets_a_minimal_file(tmp_path):
    found = proposed(write_ohio(invent(), tmp_path))
    assert found.values == {"preset": "diabetes", "step": "1h"} and "no settings" in found.findings()[0]


def test_a_huge_cohort_is_sampled_and_tried_whole(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 400)
    rows = [{"id": who, "day": k, "score": rng.normal()} for who in range(100) for k in range(12)]
    assert size(proposed(saved(tmp_path / "many.csv", rows))) == (100, 1200)


@pytest.mark.parametrize("ids", [{}, {"patient": None}])
def test_a_cross_section_is_refused(tmp_path, rng, ids):
    rows = [
        dict.fromkeys(ids, who) | {"inst": rng.integers(5), "time": time, "age": rng.integers(40, 80)}
        for who, time in enumerate(np.sort(rng.integers(900, size=80)))
    ]
    with pytest.raises(InputError, match="does not look like a longitudinal cohort"):
        proposed(saved(tmp_path / "survival.csv", rows))


def test_the_users_own_settings_are_kept(tmp_path, rng):
    rows = [{"id": who, "day": k, "score": rng.normal()} for who in range(6) for k in range(14)]
    found = proposed(saved(tmp_path / "days.csv", rows), step="7d", max_order=3)
    assert (found.values["step"], found.values["max_order"], size(found)) == ("7d", 3, (6, 12))


def test_users_text_stays_text():
    odd = 'a"\\\nreward = "x.py:f"\r\x1b\x7f\u2028'
    variables = {"a": Offer(odd, {"source": odd}, odd), "b": Offer(odd, {"source": odd}, odd, taken=False)}
    draft = Draft(odd, {"time_column": odd}, variables, [], [Doubt(odd, {"step": odd})], {odd: [odd]})
    assert tomllib.loads(as_toml(draft, [odd])) == {"time_column": odd, "variables": {"a": {"source": odd}}}
