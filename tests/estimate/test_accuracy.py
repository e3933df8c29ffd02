"""One replication of each model. `mdp-order study` measures the shares."""

import numpy as np
import pytest

from orderlib import InputError, estimate_order
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import build_panel
from orderlib.simulate import MODELS, simulate
from orderlib.simulate.models import COHORTS
from orderlib.simulate.process import drive, roll_out
from orderlib.study.batches import CONTROLS, PAPER, ZHOU

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


#: Patients and steps for the models that are slow at their usual size.
SMALLER = {
    "own-dynamics": (16, 450),
    "wide": (150, 20),
    "wide-one-late": (150, 20),
    "time-in-state": (1000, 14),
}
#: These take seconds each, and a smaller model or another test covers what they do.
COSTLY = (
    "wide-one-late",
    "wide",
    "shi-glucose",
    "own-baseline",
    "model2-p6",
    "two-clocks",
    "short-own-level",
    "slow-drug",
    "decaying",
)
ENDLESS = ("tiger", "regime-change", "sensor-noise")


def estimated(name, seed):
    data = simulate(name, *SMALLER.get(name, ()), seed=seed)
    return estimate_order(data.states, data.actions, context=data.context, seed=seed)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in COSTLY))
        for name in (*PAPER, *CONTROLS, *ZHOU, *COHORTS, "shi-glucose", "tiger-revealed")
        if name not in (*ENDLESS, "too-long")
    ],
)
def test_the_true_order_and_its_adjustments_are_found(name):
    result, model = estimated(name, seed=500), MODELS[name]
    assert result.order == model.order
    # A patient's own slope also shifts that patient's mean, so the level may be taken beside the dynamics.
    assert result.given in (model.given, ("level", "dynamics") if name == "own-dynamics" else model.given)


@pytest.mark.parametrize(
    ("name", "order", "steps"), [("sign-in-range", 2, 2), ("skewed-labs", 1, 1), ("zhou-arch", 3, 1)]
)
def test_the_advice_follows_the_mean_and_not_the_noise(name, order, steps):
    result = estimated(name, seed=500)
    assert (result.order, result.sufficient_order) == (order, steps)


@pytest.mark.parametrize("name", ["small-trial", "time-in-state", "bursty-visits"])
def test_one_adjustment_explains_memory_that_the_records_have(name):
    data = simulate(name, *SMALLER.get(name, ()), seed=500)
    panel = build_panel(
        data.states, data.actions, spacing=None if data.spacing is None else list(data.spacing)
    )
    result = estimate(panel, EstimatorSettings(splits=1))
    assert (result.order, result.given, result.markov) == (1, MODELS[name].given, "no")


@pytest.mark.parametrize(
    "name", [pytest.param("wide-few-rows-40", marks=pytest.mark.slow), "wide-few-rows-60"]
)
def test_many_variables_in_few_rows_give_the_answer_or_that_cause(name):
    result = estimated(name, seed=500)
    assert result.sufficient_order == 2 or "too many variables" in " ".join(result.notes + result.warnings)
    assert not result.exact or result.order == 2


def test_more_variables_than_rows_are_refused_for_that_cause():
    with pytest.raises(InputError, match="too many variables") as refusal:
        estimate_order(np.random.default_rng(0).normal(size=(4, 25, 100)))
    assert "step is too short" not in str(refusal.value)


def test_memory_beyond_k_gives_no_order():
    result = estimated("too-long", seed=500)
    assert (result.order, result.exact) == (None, False) and result.detectable_lag >= 8


@pytest.mark.parametrize("name", ENDLESS)
def test_endless_memory_is_not_exact_unless_its_adjustment_is_given(name):
    result, adjustments = estimated(name, seed=500), MODELS[name].given
    assert not result.exact or (adjustments and set(adjustments) <= set(result.given))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PAPER, "noise", "lag1", "lag3", "own-baseline"])
def test_at_least_19_of_20_seeds_are_right(name):
    assert sum(estimated(name, seed).order == MODELS[name].order for seed in range(5000, 5020)) >= 19


def test_a_daily_rhythm_without_its_context_gives_no_exact_order():
    data = simulate("daily-rhythm")
    assert not estimate_order(data.states, data.actions).exact


BASELINES = 3 * np.random.default_rng(1).normal(size=(6, 2))
HARD = {
    "random walk": (1, lambda s, a, e: s[-1] + e),
    "far-apart baselines": (1, lambda s, a, e: 0.8 * s[-1] + BASELINES + e),
    "a clock in the state": (1, lambda s, a, e: np.c_[0.5 * s[-1][:, 0] + e[:, 0], [len(s) % 24] * 6]),
    "a lagged copy in the state": (1, lambda s, a, e: np.c_[s[-1] @ [0.5, 0.3] + e[:, 0], s[-1][:, 0]]),
    "a product of states": (1, lambda s, a, e: np.tanh(s[-1] * s[-1][:, ::-1]) + 0.5 * e),
    "exclusive or": (2, lambda s, a, e: (s[-1] != s[-2]) != (e > 1)),
    "a sine of lag 2": (2, lambda s, a, e: np.sin(2 * s[-2]) + 0.7 * e),
    "a late action": (3, lambda s, a, e: 0.5 * s[-1] + a[-3][:, None] + e),
    "heavy tails": (3, lambda s, a, e: 0.3 * s[-1] + 0.5 * s[-3] + e**3),
}


@pytest.mark.parametrize("name", HARD)
def test_awkward_processes(name):
    (order, step), rng = HARD[name], np.random.default_rng(500)
    data = roll_out(
        np.zeros((3, 6, 2)),
        450,
        lambda s, a: step(s, a, rng.normal(size=(6, 2))),
        lambda _: rng.integers(2, size=6),
    )
    assert estimate_order(data.states, data.actions).order == order


OBLIQUE = {
    "a sine": lambda x: np.sin(2 * (x[:, 0] - x[:, 1])),
    "a fold": lambda x: 0.7 * np.abs(x[:, 0] + x[:, 1] - x[:, 2]) - 1,
    "a jump": lambda x: np.sign(x[:, 0] - x[:, 1] + 0.5 * x[:, 2]),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", OBLIQUE)
def test_a_curve_along_a_mix_of_states_is_no_memory_and_hides_none(name, order):
    def step(s, a, e):
        return 0.4 * s[-1] + np.outer(OBLIQUE[name](s[-1]), [1, 0, 0]) + 0.3 * (order - 1) * s[-2] + 0.5 * e

    data = drive(np.random.default_rng(500), 10, 450, 3, step)
    assert estimate_order(data.states, data.actions).order == order


@pytest.mark.parametrize(("seen", "order"), [([0, 1, 2], 1), ([0, 1], 2)], ids=["with speed", "positions"])
def test_a_noiseless_pendulum_has_no_false_memory(seen, order):
    rng = np.random.default_rng(500)
    angle, speed = rng.uniform(-np.pi, np.pi, 20), rng.uniform(-1, 1, 20)
    torques, states = rng.uniform(-2, 2, (20, 200)), []
    for torque in torques.T:
        states.append(np.c_[np.cos(angle), np.sin(angle), speed])
        speed = speed + 0.05 * (3 * torque - 15 * np.sin(angle))
        angle = angle + 0.05 * speed
    result = estimate_order(np.stack(states, axis=1)[:, :, seen], torques)
    assert (result.order, result.exact) == (order, True)


def test_a_chain_of_categories_has_its_order_whatever_the_labels():
    def step(s, a, e):
        return np.where(e < 0.5, (s[-1] + 2 * s[-2] + a[-1]) % 5, rng.integers(5, size=e.shape))

    rng = np.random.default_rng(500)
    data = drive(rng, 10, 400, 1, step)
    codes = data.states.astype(int)
    first, second = (
        estimate_order(np.array(labels)[codes], data.actions, categories=[0])
        for labels in ([0, 1, 2, 3, 4], [30, -7, 1000, 2, 11])
    )
    assert first.order == 2 and first.gamma.equals(second.gamma)
