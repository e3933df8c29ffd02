"""`compare_decisions` and `run --decisions`, as a user calls them."""

import json

import numpy as np
import polars as pl
import pytest
from flows_support import mlflow_runs

from orderlib import InputError, OrderWarning, analyse, compare_decisions, read_cohort, select_state
from orderlib.report.outputs import load_record
from orderlib.simulate.treatments import TREATMENTS

SETTINGS = {
    "preset": "none",
    "step": "1h",
    "max_order": 3,
    "splits": 1,
    "variables": {"x": {}, "y": {}, "dose": {"role": "action"}},
    "decisions": True,
}


def compared(model, size=None, **options):
    data = TREATMENTS[model].simulate(0, size)
    return compare_decisions(
        data.states, data.actions, data.rewards, terminals=data.terminals, **{"max_order": 4} | options
    )


def frame_of(data):
    patients, steps = data.actions.shape
    columns = {"x": data.states[..., 0], "y": data.states[..., 1], "dose": data.actions, "paid": data.rewards}
    return pl.DataFrame(
        {
            "patient": np.repeat([f"p{j:03}" for j in range(patients)], steps),
            "time": np.tile(
                np.datetime64("2024-01-01T00", "us") + np.arange(steps) * np.timedelta64(1, "h"), patients
            ),
            **{name: values.ravel() for name, values in columns.items()},
        }
    )


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    frame_of(TREATMENTS["sixteen-patients"].simulate(0, (40, 150))).drop("paid").write_csv(
        folder / "ward.csv"
    )
    return folder


@pytest.mark.parametrize(
    "model", ["memory-without-bearing", "old-modifier", "four-doses", "holes", "true-ends"]
)
def test_the_steps_are_those_that_the_best_rule_needs(model):
    found = compared(model)
    assert (found.steps, found.practice_steps) == (TREATMENTS[model].steps, 1)
    assert found.gain.shape == (4,) and found.gain_low[found.steps - 1] > 0
    assert found.verdict.count("unrecorded") == 1


def test_one_step_makes_a_helpful_drug_seem_to_harm_and_is_warned_of():
    with pytest.warns(OrderWarning, match="A state of 1 step leaves out something that drives both"):
        found = compared("old-confounder")
    assert (found.steps, found.practice_steps) == (2, 2)
    assert found.gain_high[0] < 0 < found.gain_low[1]
    assert found.disagreement[0] > 0.5 > found.chance_disagreement[0]


def test_history_that_only_the_clinicians_use_gets_no_warning():
    found = compared("window-of-benefit")
    assert (found.steps, found.practice_steps, found.warnings) == (1, 3, ())


@pytest.mark.parametrize("size", [(3, 10), (12, 15), (1, 100)])
def test_weak_data_do_not_pass_for_one_step(size):
    found = compared("old-modifier", size)
    assert found.steps is None and "cannot tell" in found.verdict


def test_without_overlap_nothing_is_told():
    data = TREATMENTS["useless-drug"].simulate(0)
    found = compare_decisions(data.states, data.states[..., 2] > 2.8, data.rewards, max_order=2)
    assert found.steps is None and found.verdict.startswith("Nothing can be told") and not found.rows()


def test_a_state_is_scored_apart_and_a_frame_gives_what_arrays_give():
    data = TREATMENTS["sixteen-patients"].simulate(0, (30, 150))
    state = select_state(data.states[..., :2], data.actions, 0)
    arrays = compare_decisions(data.states[..., :2], data.actions, data.rewards, max_order=2, state=state)
    assert arrays.gain_high[0] < arrays.state_gain.low and not arrays.state_confounded
    place = {"data": frame_of(data).reverse(), "patient": "patient", "time": "time"}
    frame = compare_decisions(["x", "y"], "dose", "paid", max_order=2, **place)
    assert frame.steps == arrays.steps == 2 and frame.decisions == arrays.decisions


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"actions": np.random.default_rng(0).random((20, 12))}, r"levels = \["),
        ({"actions": None}, "no action"),
        ({"rewards": None}, "Pass rewards"),
        ({"rewards": np.zeros((20, 11))}, "rewards"),
        ({"terminals": np.full((20, 12), 2)}, "terminals must be"),
        ({"horizon": 20}, "Lower horizon"),
        ({"discount": 2}, "discount"),
        ({"tau": 1}, "no argument tau"),
    ],
)
def test_bad_input_names_its_cure(change, message):
    data = TREATMENTS["useless-drug"].simulate(0, (20, 12))
    with pytest.raises(InputError, match=message):
        compare_decisions(
            **{"states": data.states, "actions": data.actions, "rewards": data.rewards} | change
        )


def test_a_run_records_and_shows_the_decisions(ward, tmp_path):
    record = analyse(ward, SETTINGS | {"reward": "x"}, out=tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["decisions"]["steps"] == 2
    assert load_record(tmp_path).decisions == record.decisions
    assert record.decisions.metrics()["decision_steps"] == 2
    for text in (record.summary(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert text.count("nothing unrecorded") == 1 and str(record.decisions.state_gain) in text
    assert compare_decisions(read_cohort(ward, SETTINGS), rewards="x").steps == 2


def test_a_cohort_without_a_reward_is_refused(ward):
    with pytest.raises(InputError, match="--reward COLUMN"):
        analyse(ward, SETTINGS)
    with pytest.raises(InputError, match="The reward z is no column"):
        analyse(ward, SETTINGS | {"reward": "z"})


def test_settings_found_beside_the_data_run_no_code(tmp_path):
    (tmp_path / "mdp-order.toml").write_text('reward = "pay.py:pay"')
    with pytest.raises(InputError, match="may not run code"):
        read_cohort(tmp_path)


def test_the_command_logs_the_steps(mdp_order, workspace, ward, tmp_path):
    (tmp_path / "pay.py").write_text("def pay(state, action, next_state):\n    return next_state['x']\n")
    lines = ['preset = "none"', "max_order = 3", "splits = 1", "[variables]", "x = {}", "y = {}"]
    (tmp_path / "own.toml").write_text("\n".join([*lines, 'dose = { role = "action" }']))
    reward = f"{tmp_path / 'pay.py'}:pay"
    done = mdp_order("run", ward, "--config", tmp_path / "own.toml", "--decisions", "--reward", reward)
    assert done.code == 0 and "More history improves the decisions" in done.out
    assert mlflow_runs(workspace)[0].data.metrics["decision_steps"] == 2
