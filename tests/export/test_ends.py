"""True ends, and rewards that are columns of the data."""

import numpy as np
import pytest

from orderlib import InputError, OrderWarning, export_transitions
from orderlib.flows.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")

SETTINGS = 'preset = "none"\nvariables.pressure = {}\nvariables.fluid.role = "action"\n'


@pytest.fixture
def ward(tmp_path):
    """Four patients with readings at hours 0 to 3, and these further (patient, hour, code, value)."""

    def write(*entries, settings=""):
        rows = [(who, hour, "pressure", 60 + hour) for who in "abcd" for hour in range(4)]
        rows += [(who, hour, "fluid", hour % 2) for who in "abcd" for hour in range(4)]
        lines = [f"{who},2024-03-01 {hour:02}:10,{code},{v}" for who, hour, code, v in (*rows, *entries)]
        (tmp_path / "events.csv").write_text("\n".join(["patient,time,variable,value", *lines]))
        (tmp_path / "settings.toml").write_text(SETTINGS + settings)
        return tmp_path

    return write


@pytest.mark.parametrize("value", [1, "", "yes"])
def test_a_death_in_or_just_after_the_record_is_terminal(ward, value):
    deaths = [("a", 4, "death", value), ("b", 2, "death", value), ("c", 20, "death", value)]
    found = export_transitions(ward(*deaths, settings='terminal = "death"'), 2, reward="pressure")
    assert found.terminals.tolist() == [0, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0]
    assert found.timeouts.tolist() == [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 1]
    assert found.rewards[:5].tolist() == [62, 63, 0, 62, 0]
    assert found.episode_patients == tuple("abcd") and found.loss_counts == (1, 1)
    assert repr(found).startswith("9 transitions")


def test_an_end_may_come_later_and_bring_its_reward(ward):
    settings = 'terminal_within = "1d"\nvariables.score = { role = "unused", aggregation = "sum" }'
    entries = [("c", 20, "death", 1), ("d", 3, "death", 0), ("c", 20, "score", -50), ("a", 2, "score", 7)]
    folder = ward(*entries, settings=settings)
    out = folder / "t.npz"
    options = ["--terminal", "death", "--reward", "score", "--terminal-reward", "-1"]
    assert main(["export", str(folder), "--order", "2", "--out", str(out), *options]) == 0
    with np.load(out) as saved:
        assert saved["terminals"].nonzero()[0].tolist() == [8]
        assert saved["rewards"].tolist() == [7, 0, 0, 0, 0, 0, 0, 0, -51, 0, 0, 0]


def test_blank_cells_of_a_wide_table_mark_no_end(tmp_path):
    rows = [f"{who},2024-03-01 0{hour}:00,{60 + hour},{hour % 2}," for who in "ab" for hour in range(3)]
    (tmp_path / "all.csv").write_text("\n".join(["patient,time,pressure,fluid,death", *rows]))
    (tmp_path / "settings.toml").write_text(SETTINGS)
    options = {"reward": "pressure", "terminal": "death"}
    with pytest.raises(InputError, match="terminal death"):
        export_transitions(tmp_path, 1, **options)
    (tmp_path / "all.csv").write_text("\n".join(["patient,time,pressure,fluid,death", *rows]) + "1")
    assert export_transitions(tmp_path, 1, **options).terminals.tolist() == [0, 0, 0, 0, 0, 1]


def test_a_free_death_among_penalties_is_pointed_out(ward):
    with pytest.warns(OrderWarning, match="gains by ending early"):
        export_transitions(
            ward(("a", 4, "death", 1)), 1, terminal="death", reward=lambda s, a, after: -after["pressure"]
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal": "daeth"}, "terminal daeth is no column or code"),
        ({"terminal": "outcome"}, "variables.outcome.words"),
        ({"reward": "outcome"}, "is a category"),
        ({"reward": "once"}, "the reward in 12"),
        ({"terminal_reward": -1}, "needs true ends"),
        ({"terminal": "once", "terminal_reward": float("nan")}, "finite number"),
        ({"holes": "fill"}, '"mark" or "drop"'),
    ],
)
def test_faults_are_named(ward, options, message):
    folder = ward(("a", 3, "outcome", "died"), ("b", 3, "outcome", "home"), ("a", 0, "once", 1))
    with pytest.raises(InputError, match=message):
        export_transitions(folder, 1, **{"reward": "pressure"} | options)


@pytest.mark.parametrize(
    "settings",
    [
        'terminal = "MEDS_DEATH"',
        'terminal = "end"\nvariables.end = { source = "MEDS_DEATH", role = "unused" }',
    ],
)
def test_a_death_with_its_cause_is_an_end(ward, settings):
    folder = ward(("a", 4, "MEDS_DEATH", ""), ("c", 4, "MEDS_DEATH//CARDIAC", ""), settings=settings)
    assert export_transitions(folder, 1, reward="pressure").terminals.nonzero()[0].tolist() == [3, 11]
