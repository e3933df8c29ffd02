"""A program written against the release's Python API."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from orderlib import InputError, OrderResult, OrderWarning, estimate_order, export_transitions
from orderlib.cohort.demo import write_demo
from orderlib.simulate import MODELS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")

ORDERS = {
    1: "noise lag1 persistent own-baseline volatile daily-rhythm tiger-revealed",
    2: "model1-p3 model1-p6 model2-p3 model2-p6 ohio-mimic sign-flip",
    3: "lag3 zhou-var zhou-threshold zhou-arch",
    4: "shi-glucose",
    5: "lag5",
    8: "too-long",
    None: "tiger",
}


@pytest.fixture(scope="module")
def data():
    return simulate("model1-p3", patients=6, steps=450, seed=0)


@pytest.fixture(scope="module")
def result(data):
    return estimate_order(
        states=data.states, actions=data.actions, context=None, method="debiased", max_order=4, seed=0,
        splits=2, n_jobs=-1, tau=0.5, eta=3, ridge=0.1, ridge_exponent=1, reach=1, directions=4,
        learner="lightgbm",
    )  # fmt: skip


def test_the_models_keep_their_names_and_orders():
    for order, names in ORDERS.items():
        for name in names.split():
            data = simulate(name, 2, 20, 1)
            assert MODELS[name].order == order, name
            assert data.states.shape[:2] == (2, 20), name
            assert all(part is None or part.shape[:2] == (2, 20) for part in (data.actions, data.context))


def test_the_defaults_find_the_order():
    data = simulate(name="lag3")
    result = estimate_order(data.states, data.actions)
    assert (result.order, len(result.pi), len(result.split_orders)) == (3, 6, 1)
    assert "3" in str(result)


def test_a_result_has_its_attributes(result):
    assert isinstance(result, OrderResult)
    assert isinstance(result.order, int) and result.order == 2
    for curve in (result.pi, result.omega, result.strength, result.noise):
        assert isinstance(curve, np.ndarray) and curve.shape == (4,)
    assert result.omega[1] <= 0.5 < result.omega[2]
    assert isinstance(result.ridge, float) and result.ridge > 0
    assert isinstance(result.detectable_lag, int) and result.detectable_lag >= 2
    assert (result.split_orders, result.agreement) == ((2, 2), 2)
    assert result.split_pi.shape == result.split_omega.shape == (2, 4)
    for texts in (result.warnings, result.notes):
        assert isinstance(texts, tuple) and all(isinstance(text, str) for text in texts)
    assert isinstance(result.gamma, pl.DataFrame)
    columns = {"split", "shard", "k", "q", "b", "direction", "gamma", "se", "noise", "refined", "held_out"}
    assert columns <= set(result.gamma.columns)


def test_a_result_has_its_methods(result):
    assert isinstance(result.plot(), Figure)
    table = result.to_frame()
    assert isinstance(table, pd.DataFrame) and list(table["k"]) == [1, 2, 3, 4]
    assert {"pi", "omega", "strength", "noise", "chosen"} <= set(table.columns)
    again = result.decide(tau=0.2, eta=2, ridge=0.05)
    assert isinstance(again, OrderResult) and again.order == 2
    assert again.ridge != result.ridge and again.gamma.equals(result.gamma)


@pytest.mark.parametrize("learner", ["lightgbm", "forest"])
def test_the_plugin_method_takes_positional_arguments(data, learner):
    states, actions = data.states[:, :150], data.actions[:, :150]
    result = estimate_order(states, actions, "plugin", 2, 1, learner=learner, reach=0, directions=1)
    assert result.pi.shape == (2,) and (result.pi > 0).all()
    assert (result.gamma["noise"] == 0).all() and result.gamma["se"].fill_nan(None).is_null().all()


def test_patients_come_as_lists_with_gaps(data):
    states = [series[: 450 - 10 * j].copy() for j, series in enumerate(data.states)]
    actions = [series[: 450 - 10 * j, None] for j, series in enumerate(data.actions.reshape(6, 450))]
    states[0][100] = np.nan
    states[1] = pd.DataFrame(states[1])
    assert estimate_order([pd.DataFrame(each) for each in states], actions, max_order=3, reach=1).order == 2
    series = simulate("zhou-var", 1, 1000, 0).states[0]
    assert estimate_order([series], None, max_order=4, reach=1).order == 3


@pytest.mark.parametrize("library", [pd, pl])
def test_patients_come_as_one_frame(library):
    rhythm = simulate("daily-rhythm", patients=6, steps=450)
    columns = dict(zip("xyz", rhythm.states.reshape(-1, 3).T, strict=True))
    columns |= {"dose": rhythm.actions.ravel(), "hour": rhythm.context.ravel()}
    columns |= {"id": np.repeat(list("abcdef"), 450), "step": np.tile(np.arange(450), 6)}
    frame = library.DataFrame({name: values[::-1].copy() for name, values in columns.items()})
    names = {"context": "hour", "patient": "id", "time": "step"}
    assert estimate_order(["x", "y", "z"], "dose", data=frame, max_order=3, reach=1, **names).order == 1


def test_long_memory_gives_no_order_and_a_warning(data):
    with pytest.warns(OrderWarning) as issued:
        result = estimate_order(data.states, data.actions, max_order=1, reach=1)
    assert result.order is None
    assert result.warnings and set(result.warnings) <= {str(warning.message) for warning in issued}


def test_unusable_input_is_a_value_error(data):
    with pytest.raises(InputError, match="max_order") as refusal:
        estimate_order(data.states, data.actions, max_order=0)
    assert isinstance(refusal.value, ValueError)


def test_the_demo_is_written_and_exported(tmp_path):
    def in_range(state, action, next_state):
        assert state["glucose"].shape == action["bolus"].shape
        return (next_state["glucose"] >= 70) & (next_state["glucose"] <= 180)

    write_demo(tmp_path / "demo")
    (tmp_path / "dose.toml").write_text("variables.bolus.levels = []\n")
    found = export_transitions(
        path=str(tmp_path / "demo"), order=2, out=tmp_path / "t.npz", reward=in_range,
        config=tmp_path / "dose.toml",
    )  # fmt: skip
    rows = len(found.rewards)
    assert found.observation_names[2:5] == ("exercise[t-1]", "bolus[t-1]", "glucose[t]")
    assert found.observations.shape == (rows, 7) and found.actions.shape == (rows, 1)
    assert (found.action_space, found.action_size, found.action_names) == ("continuous", 1, ("bolus",))
    assert set(found.rewards) == {0, 1} and not found.terminals.any()
    assert found.timeouts.sum() == len(found.episode_patients) and len(set(found.episode_patients)) == 12
    assert (found.order, found.simulated) == (2, True) and found.short_steps >= 0
    with np.load(tmp_path / "t.npz") as saved:
        assert np.array_equal(saved["observations"], found.observations)
