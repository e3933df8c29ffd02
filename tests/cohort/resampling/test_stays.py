"""Several series of one person, static values, and true ends after a stay."""

import random
from datetime import datetime, timedelta

import numpy as np
import pytest
from cohort_files import HEADER, counts, load, warned, write

from orderlib.errors import InputError
from orderlib.export import export_transitions
from orderlib.settings import Settings, load_settings

START = datetime(2040, 5, 1)
DRUG = {"role": "action", "aggregation": "rate", "empty": "zero"}
OWN = {"preset": "none", "variables": {"pulse": {}, "drug": DRUG}}
CODES = {"stay_start": "IN//*", "stay_end": "OUT//*"}


def rows(*events):
    """Long rows from (person, hour, code, value). An hour of None leaves the time out."""
    return "".join(
        f"{who},{'' if hour is None else START + timedelta(hours=hour)},{code},{value}\n"
        for who, hour, code, value in events
    )


def stay(who, hour, steps=4):
    readings = [(who, hour + at, "pulse", 60 + (7 * at + hour) % 23) for at in range(steps)]
    return [(who, hour, "IN//ward", ""), *readings, (who, hour + steps, "OUT//ward", "")]


def by_stay(cohort, name):
    return dict(cohort.table.group_by("patient").agg(name).iter_rows())


TWO_STAYS = "id,visit,time,pulse,drug\n" + "".join(
    f"a,{visit},2040-05-0{day} 0{hour}:00,{70 + hour * day},{7 if (day, hour) == (1, 1) else ''}\n"
    for visit, day in (("x", 1), ("y", 4))
    for hour in (1, 2, 3)
)


def test_a_column_parts_the_stays_and_a_rate_does_not_run_on(files):
    cohort = files.csv(TWO_STAYS, stay_column="visit", **OWN)
    assert by_stay(cohort, "drug") == {"a/x": [7, 7, 7], "a/y": [0, 0, 0]}
    assert [each.person for each in cohort.summary.patients] == ["a", "a"]
    assert not warned(cohort, "not read")


def test_a_table_without_the_column_joins_by_time(files):
    write(files.path / "wards.csv", TWO_STAYS)
    write(files.path / "labs.csv", HEADER + rows(("a", 75.5, "urea", 9), ("a", 30, "urea", 5)))
    cohort = load(files.path, preset="none", stay_column="visit", variables={"pulse": {}, "urea": {}})
    assert by_stay(cohort, "urea") == {"a/x": [None] * 3, "a/y": [None, None, 9]}
    assert counts(cohort, "dropped", "urea: outside every stay") == 1


def test_the_estimate_keeps_a_person_whole(files):
    events = [*stay("a", 0), *stay("a", 4), *stay("b", 0), *stay("c", 9), ("a", 1, "drug", 3)]
    cohort = files.long(rows(*events), **OWN, **CODES)
    assert by_stay(cohort, "drug")["a/2"] == [0] * 4
    assert (len(cohort.summary.included), cohort.summary.persons) == (4, 3)
    assert cohort.panel(Settings(**OWN, **CODES)).patients == 3
    excluded = files.long(rows(*events), exclude_patients=["a", "c/1"], **OWN, **CODES)
    assert [each.id for each in excluded.summary.included] == ["b/1"]


def test_a_stay_without_a_discharge_lasts_until_the_next(files):
    cohort = files.long(rows(*stay("a", 0)[:-1], *stay("a", 50), ("a", 60, "OUT//x", "")), **OWN, **CODES)
    assert [each.steps for each in cohort.summary.patients] == [4, 4]
    assert warned(cohort, "No discharge follows 1 admission")
    assert counts(cohort, "dropped", "no admission before it") == 1


@pytest.mark.parametrize("way", [CODES, {"stay_gap": "12h"}])
@pytest.mark.parametrize("seed", range(4))
def test_each_stay_is_what_it_would_be_alone(files, seed, way):
    rng, together, alone = random.Random(seed), [], []
    for who in "abc":
        hour = 0
        for number in range(1, rng.randint(2, 4)):
            steps = rng.randint(3, 9)
            own = stay(who, hour, steps)
            own += [(who, hour + at + 0.5, "drug", rng.randint(1, 9)) for at in rng.sample(range(steps), 2)]
            own += [(who, hour + rng.randrange(steps), "dose", rng.randint(1, 9))]
            together += own
            alone += [(f"{who}/{number}", *event[1:]) for event in own]
            hour += steps + rng.choice([13, 400, 20_000])
    rng.shuffle(together)
    variables = OWN["variables"] | {"dose": {"role": "action", "aggregation": "sum", "shift": 1}}
    cohort = files.long(rows(*together), preset="none", variables=variables, **way)
    assert cohort.table.equals(files.long(rows(*alone), preset="none", variables=variables).table)


def test_values_without_a_time_hold_in_every_stay(files):
    static = [("a", None, "SEX//F", ""), ("b", None, "SEX//M", ""), ("a", None, "height", 160)]
    variables = {"pulse": {}, "sex": {"source": "SEX//*", "category": True}, "height": {}}
    text = rows(*stay("a", 0, 2), *stay("a", 30, 2), *stay("b", 0, 2), *static, ("b", None, "pulse", 1))
    cohort = files.long(text, preset="none", variables=variables, **CODES)
    assert by_stay(cohort, "height") == {"a/1": [160, 160], "a/2": [160, 160], "b/1": [None, None]}
    assert cohort.labels["sex"] == ("f", "m")
    assert cohort.table["sex"].to_list() == [0, 0, 0, 0, 1, 1]
    assert cohort.summary.variables[1].role == "context"
    assert counts(cohort, "dropped", "pulse: no time") == 1


@pytest.mark.filterwarnings("ignore::orderlib.errors.OrderWarning")
@pytest.mark.parametrize(("terminal", "ended"), [("DEATH", [0, 1, 0]), ("OUT//ward", [1, 1, 1])])
def test_an_episode_ends_with_its_stay(tmp_path, terminal, ended):
    events = [*stay("a", 0), *stay("a", 4), *stay("b", 0), ("a", 1, "drug", 3), ("a", 8.5, "DEATH", "")]
    path = write(tmp_path / "events.csv", HEADER + rows(*events))
    config = write(
        tmp_path / "own.toml",
        'preset = "none"\nstay_start = "IN//*"\nstay_end = "OUT//*"\n[variables]\npulse = {}\n'
        'drug = { role = "action", aggregation = "rate", empty = "zero" }\n',
    )
    found = export_transitions(path, 1, config=config, reward="pulse", terminal=terminal)
    assert (found.episode_patients, found.episode_stays) == (("a", "a", "b"), ("a/1", "a/2", "b/1"))
    assert found.terminals[np.flatnonzero(found.terminals + found.timeouts)].tolist() == ended
    first, second, other = found.folds[np.flatnonzero(found.terminals + found.timeouts)]
    assert first == second != other


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stay_column": "ward"}, "which stay_column names"),
        ({"stay_start": "ADMIT"}, "Correct stay_start"),
        ({"stay_start": "IN//*", "stay_end": "LEAVE"}, "Correct stay_end"),
        ({"stay_end": "OUT//*"}, "stay_end needs stay_start"),
        ({"stay_gap": "1h"}, "at least two steps"),
        ({"stay_gap": "1d", "stay_column": "ward"}, "keep one"),
    ],
)
def test_stays_that_cannot_be_found_are_refused(files, settings, words):
    with pytest.raises(InputError, match=words):
        load_settings(None, **OWN, **settings)
        files.long(rows(*stay("a", 0)), **OWN, **settings)
