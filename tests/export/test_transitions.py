"""Order-k transitions: against a row-by-row twin, and through the command."""

import shlex
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from orderlib import InputError, OrderWarning
from orderlib.cohort.counts import CohortSummary, VariableSummary
from orderlib.cohort.step_table import Trajectories
from orderlib.export import build_transitions, export_transitions, glucose_reward
from orderlib.flows.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")

#: Hourly (glucose, carbs, bolus); None is an hour without a reading.
HOURS = {
    "a": [(100, 10, 1), (150, 0, 5), (70, 20, 0), (120, 5, 2), None, (90, 5, 1), (95, 5, 1)],
    "b": [(200, 30, 9), (180, 0, 0), (141, 15, 3)],
}
WARD = """
preset = "none"
[variables]
pressure = {role = "state"}
fluid = {role = "action"}
"""


def write_table(path, hours, variables):
    lines = ["patient,time,variable,value"]
    for patient, rows in hours.items():
        for hour, row in enumerate(rows):
            time = datetime(2024, 3, 1) + timedelta(hours=hour)
            lines += [
                f"{patient},{time},{name},{value}" for name, value in zip(variables, row or (), strict=False)
            ]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines))
    return path.parent


@pytest.fixture
def diabetes(tmp_path):
    return write_table(tmp_path / "cohort" / "events.csv", HOURS, ["glucose", "carbs", "bolus"])


@pytest.fixture
def ward(tmp_path):
    hours = {"a": [(60, 0), (70, 250), (65, 500), (80, 0)]}
    folder = write_table(tmp_path / "ward" / "events.csv", hours, ["pressure", "fluid"])
    (folder / "mdp-order.toml").write_text(WARD)
    return folder


def test_a_small_cohort_gives_the_arrays_worked_out_on_paper(diabetes, tmp_path):
    export_transitions(str(diabetes), 2, str(tmp_path / "out.npz"))
    with np.load(tmp_path / "out.npz") as saved:
        names = ["glucose[t-1]", "carbs[t-1]", "bolus[t-1]", "glucose[t]", "carbs[t]"]
        assert saved["observation_names"].tolist() == names
        assert saved["observations"].dtype == np.float32
        assert saved["observations"].tolist() == [
            [100, 10, 1, 150, 0],
            [150, 0, 2, 70, 20],
            [70, 20, 0, 120, 5],
            [200, 30, 3, 180, 0],
            [180, 0, 0, 141, 15],
        ]
        assert saved["actions"].tolist() == [2, 0, 1, 0, 1]
        assert saved["rewards"] == pytest.approx([-100 / 30, 0, 0, -1 / 30, 0])
        assert saved["timeouts"].tolist() == [0, 0, 1, 0, 1]
        assert saved["terminals"].tolist() == [0] * 5
        assert saved["episode_patients"].tolist() == ["a", "b"]
        scalars = ("action_space", "action_size", "order", "short_steps", "simulated", "format_version")
        assert [saved[key].item() for key in scalars] == ["discrete", 5, 2, 2, False, 1]


def test_the_glucose_reward_follows_its_formula():
    rewards = glucose_reward({}, {}, {"glucose": np.array([50, 80, 110, 140, 240])})
    assert rewards == pytest.approx([-30, 0, 0, 0, -(100**1.35) / 30])


def arrays(states, actions, context=None):
    """Trajectories with variables s0, s1…, a0, a1… and c0…, and their summary."""
    names = [
        tuple(f"{letter}{n}" for n in range(part[0].shape[1] if part else 0))
        for letter, part in zip("sac", (states, actions, context), strict=True)
    ]
    variables = [VariableSummary(name=name, role="action") for name in names[1]]
    ids = tuple(map(str, range(len(states))))
    summary = CohortSummary(format="arrays", step="1h", variables=variables)
    return Trajectories(ids, states, actions, context, *names), summary


@pytest.mark.parametrize("seed", range(12))
def test_transitions_equal_those_of_a_loop_over_steps(seed):
    rng = np.random.default_rng(seed)
    k, p, d = rng.integers(1, 5), rng.integers(1, 4), rng.integers(1, 3)
    tables = [rng.normal(size=(steps, p + d + 1)) for steps in (40, 1, rng.integers(2, 40), 25)]
    for table in tables:
        table[rng.random(table.shape) < 0.02] = np.nan
    parts = [[table[:, a:b] for table in tables] for a, b in ((0, p), (p, p + d), (p + d, None))]
    found = build_transitions(*arrays(*parts), k, lambda s, a, after: after["s0"] - s["c0"] * a["a0"])

    expected = []
    for table in tables:
        known = [not np.isnan(row).any() for row in table] + [False]
        for t in range(k - 1, len(table)):
            if all(known[t - k + 1 : t + 1]) and (known[t + 1] or (t >= k and known[t - k])):
                seen = [*table[t - k + 1 : t, : p + d].ravel(), *table[t, :p], table[t, -1]]
                reward = table[t + 1, 0] - table[t, -1] * table[t, p] if known[t + 1] else 0
                expected.append([*seen, *table[t, p : p + d], reward, not known[t + 1]])
    rows = np.column_stack([found.observations, found.actions, found.rewards, found.timeouts])
    assert rows == pytest.approx(np.array(expected), rel=1e-6)
    assert len(found.observation_names) == k * p + (k - 1) * d + 1
    assert len(found.episode_patients) == found.timeouts.sum()
    usable = sum((~np.isnan(table).any(axis=1)).sum() for table in tables)
    assert len(rows) + (k - 1) * len(found.episode_patients) + found.short_steps == usable


@pytest.mark.parametrize(
    ("values", "space", "size"),
    [([0, 1, 2, 0], "discrete", 3), ([0, 250, 500, 0], "continuous", 1), ([0, 0.5, 1, 0], "continuous", 1)],
)
def test_codes_are_discrete_and_whole_doses_are_not(values, space, size):
    series = arrays([np.ones((4, 1))], [np.array(values, dtype=float)[:, None]])
    found = build_transitions(*series, 1, lambda state, action, after: action["a0"])
    assert (found.action_space, found.action_size, found.actions.ravel().tolist()) == (space, size, values)


def test_without_levels_the_action_is_the_dose(diabetes, tmp_path):
    (tmp_path / "doses.toml").write_text("variables.bolus.levels = []")
    found = export_transitions(diabetes, 2, config=tmp_path / "doses.toml")
    assert (found.action_space, found.actions.ravel().tolist()) == ("continuous", [5, 0, 2, 0, 3])


def test_a_cohort_without_glucose_is_told_to_give_a_reward(ward):
    with pytest.raises(InputError, match=r"needs a state called glucose.*pressure.*--reward"):
        export_transitions(ward, 1)


def test_glucose_in_another_unit_is_never_taken_for_mg_dl(ward):
    (ward / "mdp-order.toml").write_text(
        WARD.replace('pressure = {role = "state"}', 'glucose = {source = "pressure", unit = "mmol/L"}')
    )
    with pytest.raises(InputError, match="needs glucose in mg/dL, and here it is in mmol/L"):
        export_transitions(ward, 1)


def test_a_cohort_without_actions_is_refused(tmp_path):
    with pytest.raises(InputError, match="no action that varies"):
        export_transitions(write_table(tmp_path / "c" / "events.csv", HOURS, ["glucose"]), 1)


def test_warnings_about_the_data_reach_the_caller(diabetes):
    with pytest.warns(OrderWarning, match="exercise"):
        export_transitions(diabetes, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 0}, "1 or more; got 0"),
        ({"order": None}, "got None"),
        ({"order": 4}, "needs 5 steps without a gap, and the longest stretch has 4"),
        ({"out": "events.csv"}, "ends in .npz"),
        ({"out": "events.csv/out.npz"}, "cannot be written"),
        ({"reward": lambda s, a, after: after["sugar"]}, "KeyError: 'sugar'.*glucose, carbs.*bolus"),
        ({"reward": lambda s, a, after: 1 if after["glucose"] > 70 else 0}, "whole array"),
        ({"reward": lambda s, a, after: 1.0}, r"each of 3 transitions, not shape \(\)"),
        ({"reward": lambda s, a, after: np.where(a["bolus"], 1e300, 0)}, "infinite in 1 of 3"),
    ],
)
def test_faults_are_named_and_nothing_is_written(diabetes, monkeypatch, arguments, message):
    monkeypatch.chdir(diabetes)
    before = (diabetes / "events.csv").read_bytes()
    with pytest.raises(InputError, match=message):
        export_transitions(diabetes, **{"order": 2, "out": "out.npz"} | arguments)
    assert [path.read_bytes() for path in diabetes.iterdir()] == [before]


def test_the_command_takes_a_reward_from_a_file_and_settings_from_the_folder(ward, tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def rise(s, a, after):\n    return after['pressure'] - s['pressure']")
    out = tmp_path / "out.npz"
    assert (
        main(["export", str(ward), "--order", "1", "--out", str(out), "--reward", f"{tmp_path}/mine.py:rise"])
        == 0
    )
    assert "3 transitions of order 1" in capsys.readouterr().out
    with np.load(out) as saved:
        assert saved["rewards"].tolist() == [10, -5, 15, 0]
        assert saved["actions"].tolist() == [[0], [250], [500], [0]]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mine.py", "names no function"),
        ("sugar", "reward sugar is no column or code"),
        ("absent.py:f", "cannot be loaded: FileNotFoundError"),
        ("absent:f", "For a file, write its name with .py"),
        ("orderlib.export:absent", "no function called absent"),
    ],
)
def test_a_reward_that_cannot_be_loaded_gets_one_message(diabetes, capsys, name, message):
    assert main(["export", str(diabetes), "--order", "1", "--out", "out.npz", "--reward", name]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_commands_in_the_docs_run(diabetes, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/reference/export.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("rewards.py").write_text(page.split("```python\n# rewards.py\n")[1].split("```")[0])
    Path("results").mkdir()
    Path("results/result.json").write_text('{"format_version": 1, "order": 2, "given": ["level"]}')
    commands = [line for line in page.splitlines() if line.startswith("mdp-order export")]
    assert len(commands) == 3
    for command in commands:
        assert main(shlex.split(command)[1:]) == 0
    with np.load("transitions.npz") as saved:
        assert saved["rewards"].tolist() == [1, 1, 0, 1, 0]
