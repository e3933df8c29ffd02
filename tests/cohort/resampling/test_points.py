"""Steps by decision point, and tables that are one row per step."""

import numpy as np
import pytest
from cohort_files import write

from orderlib.errors import InputError
from orderlib.export import export_transitions
from orderlib.settings import Settings, load_settings

DIARY = "id,day,beep,calm,nudge\np,1,1,3,1\np,1,2,3,0\np,1,3,9,1\np,2,1,6,0\np,2,3,2,1\n"
OWN = {"preset": "none", "variables": {"calm": {}}}
BEEPS = OWN | {"step": "beep", "time_column": ["day", "beep"]}


def calm(cohort, settings):
    return [None if np.isnan(x) else x for x in cohort.trajectories(Settings(**settings)).states[0][:, 0]]


@pytest.mark.parametrize("dates", [False, True])
def test_a_missed_beep_is_a_hole_and_no_lag_crosses_the_night(files, dates):
    cohort = files.csv(DIARY.replace("\np,", "\np,2040-05-0") if dates else DIARY, **BEEPS)
    assert cohort.table["calm"].to_list() == [3, 3, 9, 6, None, 2]
    assert cohort.table["time"].dt.minute().to_list() == [1, 2, 3, 1, 2, 3]
    assert calm(cohort, BEEPS) == [3, 3, 9, None, 6, None, 2]


def test_lags_cross_the_night_if_asked(files):
    settings = BEEPS | {"overnight": True}
    assert calm(files.csv(DIARY, **settings), settings) == [3, 3, 9, 6, None, 2]


def test_an_action_is_not_shifted_over_the_night(files):
    settings = BEEPS | {"variables": {"calm": {}, "nudge": {"role": "action", "shift": 1}}}
    assert files.csv(DIARY, **settings).table["nudge"].to_list() == [None, 1, 0, None, 0, None]


def test_a_day_and_a_beep_also_make_daily_steps(files):
    cohort = files.csv(DIARY, **BEEPS | {"step": "1d", "time_format": "days"})
    assert cohort.table["calm"].to_list() == [5, 4]


@pytest.mark.filterwarnings("ignore::orderlib.errors.OrderWarning")
def test_an_exported_episode_ends_with_its_day(tmp_path):
    config = write(
        tmp_path / "own.toml",
        'preset = "none"\nstep = "beep"\ntime_column = ["day", "beep"]\n'
        '[variables]\ncalm = {}\nnudge = { role = "action" }\n',
    )
    path = write(tmp_path / "diary.csv", DIARY + "p,2,2,5,1\n")
    found = export_transitions(path, 1, config=config, reward="calm")
    assert found.timeouts.tolist() == [0, 0, 1, 0, 0, 1]
    assert found.steps.tolist() == list(range(6)) and found.previous_missing.nonzero()[0].tolist() == [0, 3]


@pytest.mark.parametrize(("step", "values"), [("beep", [4, None, None, 7, 1]), ("row", [4, None, 7, 1])])
def test_one_column_may_number_the_steps(files, step, values):
    cohort = files.csv("id,visit,calm\np,1,4\np,2,\np,5,1\np,4,7\n", step=step, time_column="visit", **OWN)
    assert cohort.table["calm"].to_list() == values


def test_rows_are_steps_however_far_apart(files):
    text = "id,date,calm\np,2040-01-05,4\np,2043-07-01,6\np,2040-01-06,5\nq,2041-01-01,1\n"
    cohort = files.csv(text, step="row", **OWN)
    assert cohort.table["calm"].to_list() == [4, 5, 6, 1]
    assert cohort.table["time"].dt.year().to_list() == [2040, 2040, 2043, 2041]


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (DIARY.replace("p,2,3", "p,2,2.5"), {}, r"line 6.*beep must count the steps"),
        (DIARY, {"step": "1h"}, 'set step = "beep"'),
        (DIARY, {"step": "1d", "overnight": True}, "overnight needs"),
        (DIARY, {"context": ["hour"]}, "needs steps of some length"),
    ],
)
def test_steps_that_cannot_be_counted_are_refused(files, text, settings, words):
    with pytest.raises(InputError, match=words):
        load_settings(None, **BEEPS | settings)
        files.csv(text, **BEEPS | settings)
