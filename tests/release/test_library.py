"""A program written against the releases' Python API."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from orderlib import InputError, OrderResult, OrderWarning, estimate_order, export_transitions, read_cohort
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
LATER_ORDERS = {
    1: "short-own-level own-dynamics wide sticky held-out-05 held-out-07 held-out-11 held-out-12",
    2: "missing-10 missing-25 sparse-lab eight-visits short-own-level-2 held-out-01 held-out-03 held-out-10",
    3: "wide-one-late decaying held-out-08 held-out-09 held-out-14",
    4: "two-clocks slow-drug held-out-04 held-out-06",
    5: "held-out-02 held-out-13",
    None: "regime-change sensor-noise",
}


@pytest.fixture(scope="module")
def data():
    return simulate("model1-p3", patients=6, steps=450, seed=0)


@pytest.fixture(scope="module")
def result(data):
    return estimate_order(
        states=data.states, actions=data.actions, context=None, method="debiased", max_order=4, seed=0,
        splits=2, n_jobs=-1, tau=0.5, eta=3, ridge=0.1, ridge_exponent=1, reach=1, directions=4,
        learner="lightgbm", given="auto", tolerance=0.02, categories=None, carry=None, shift=None,
    )  # fmt: skip


def test_the_models_keep_their_names_and_orders():
    for order, names in [*ORDERS.items(), *LATER_ORDERS.items()]:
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
    assert len(result.split_orders) == 2 and result.agreement == result.split_orders.count(2)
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


def test_the_demo_is_written_and_exported(same_step, tmp_path):
    def in_range(state, action, next_state):
        assert state["glucose"].shape == action["bolus"].shape
        return (next_state["glucose"] >= 70) & (next_state["glucose"] <= 180)

    write_demo(tmp_path / "demo")
    (tmp_path / "dose.toml").write_text("variables.bolus.levels = []\n")
    found = export_transitions(
        path=str(tmp_path / "demo"), order=2, out=tmp_path / "t.npz", reward=in_range,
        config=tmp_path / "dose.toml", **({"timing": "same-step"} if same_step else {}),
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


@pytest.mark.parametrize(
    ("function", "positional", "required"),
    [
        (estimate_order, "states actions method max_order seed", 1),
        (read_cohort, "path config", 1),
        (export_transitions, "path order out", 1),
        (simulate, "name patients steps seed", 1),
    ],
)
def test_a_function_keeps_the_order_of_its_arguments(function, positional, required):
    names = positional.split()
    signature = inspect.signature(function)
    assert signature.bind(*names).arguments == {name: name for name in names}
    assert list(signature.bind(*names[:required]).arguments) == names[:required]


def test_a_result_says_what_each_order_leaves_out(result):
    assert isinstance(result.verdict, str) and result.verdict
    assert result.exact is True and result.given == ()
    assert isinstance(result.searched_lag, int) and result.searched_lag >= result.order
    for table in (result.left_out, result.left_out_low, result.left_out_high):
        assert isinstance(table, np.ndarray) and table.shape == (4, 3)
    assert (result.left_out_low <= result.left_out).all() and (result.left_out <= result.left_out_high).all()
    assert result.sufficient_order == 2
    assert result.left_out[1].max() <= 0.02 < result.left_out[0].max()
    assert result.decide(tolerance=0.99).sufficient_order == 1

    table = result.to_frame()
    assert list(table["left_out"]) == pytest.approx(result.left_out.max(axis=1))
    assert list(table["left_out[state 2]"]) == pytest.approx(result.left_out[:, 1])
    assert table["variable"].iloc[0] == f"state {result.left_out[0].argmax() + 1}"


def test_the_shares_have_their_attributes(result):
    shares = result.shares
    assert list(shares.states) == ["state 1", "state 2", "state 3"]
    assert shares.level.shape == shares.spread.shape == (3, 4, 3)
    assert shares.error.shape == (4, 3) and shares.baseline.shape == (3,)
    assert shares.error[1].sum() < shares.error[0].sum() and (shares.baseline > 0).all()
    assert 0 < shares.rows <= 6 * 450 and isinstance(shares.by_patient, bool)
    assert 2 in {link.lag for link in shares.remembered}
    for link in shares.remembered:
        assert isinstance(link.source, str) and link.target in shares.states
        assert link.kind in ("level", "spread") and link.share >= link.noise >= 0


def test_a_frame_takes_categories_carried_variables_shifts_and_two_keys(data):
    frame = pd.DataFrame(data.states.reshape(-1, 3), columns=["x", "y", "z"])
    rows = np.arange(len(frame))
    frame["site"], frame["id"] = rows // 1350, rows // 450 % 3
    frame["day"], frame["beep"] = rows % 450 // 90, rows % 90
    frame["drug"] = np.where(data.actions.ravel() > 0, 17, 4)
    frame["lactate"] = np.where(rows % 7 == 0, np.random.default_rng(0).normal(size=len(rows)), np.nan)
    found = estimate_order(
        ["x", "y", "z", "lactate"], "drug", data=frame, patient=["site", "id"], time=["day", "beep"],
        categories="drug", carry="lactate", shift={"drug": 0}, given=["level"], max_order=3, reach=1,
    )  # fmt: skip
    assert (found.order, found.given) == (2, ("level",))


@pytest.mark.parametrize("release", ["178aa0d"])
def test_a_cohort_is_read_and_estimated(stored):
    icu = read_cohort(path=stored / "icu")
    assert isinstance(icu.table, pl.DataFrame) and icu.table.height == 72
    assert {"patient", "time", "pulse", "rhythm"} <= set(icu.table.columns)
    assert list(icu.labels["rhythm"]) == ["af", "paced", "sinus"]
    assert [each.id for each in icu.summary.patients] == ["a/1", "a/2", "b/1", "b/2", "c/1", "c/2"]
    assert icu.settings.stay_column == "stay" and "pulse" in str(icu)

    with pytest.warns(OrderWarning) as issued:
        ward = read_cohort(str(stored / "ward"), config=stored / "ward/mdp-order.toml")
    assert ward.warnings and set(ward.warnings) <= {str(warning.message) for warning in issued}
    found = estimate_order(ward, splits=1)
    assert (found.order, len(found.pi), len(found.split_orders)) == (2, 3, 1)
    assert found.given == ("level", "hour")
    with pytest.raises(InputError, match="carry"):
        estimate_order(ward, carry="glucose")


@pytest.mark.parametrize("release", ["178aa0d"])
def test_an_export_has_the_arrays_of_its_file_as_attributes(stored):
    ends = {"terminal": "death", "terminal_reward": -50}
    icu = export_transitions(stored / "icu", 2, reward="systolic", holes="mark", **ends)
    assert icu.terminals.sum() == 1 and "pulse missing[t]" in icu.observation_names
    dropped = export_transitions(stored / "icu", 2, reward="systolic", holes="drop")
    assert len(dropped.rewards) < len(icu.rewards)
    ward = export_transitions(stored / "ward", result=stored / "compared")
    assert (ward.order, ward.given) == (2, ("level", "hour"))
    for found, file in ((icu, "icu.npz"), (ward, "recommended.npz")):
        with np.load(stored / file) as released:
            for key in released.keys() - {"format_version"}:
                assert np.ndim(getattr(found, key)) == released[key].ndim, key
