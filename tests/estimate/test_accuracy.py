"""One replication of each model. `mdp-order study` measures the shares."""

import numpy as np
import pytest

from orderlib import estimate_order
from orderlib.simulate import MODELS, simulate
from orderlib.simulate.process import roll_out
from orderlib.study.batches import CONTROLS, PAPER, ZHOU

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


def is_right(name, seed):
    data, truth = simulate(name, seed=seed), MODELS[name].order
    found = estimate_order(data.states, data.actions, context=data.context, seed=seed).order
    return found == (truth if truth and truth <= 6 else None)


@pytest.mark.parametrize("name", [*PAPER, *CONTROLS, *ZHOU, "tiger", "tiger-revealed"])
def test_the_true_order_is_found(name):
    assert is_right(name, seed=500)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PAPER, "noise", "lag1", "lag3", "own-baseline"])
def test_at_least_19_of_20_seeds_are_right(name):
    assert sum(is_right(name, seed) for seed in range(5000, 5020)) >= 19


def test_a_daily_rhythm_without_its_context_gives_no_order():
    data = simulate("daily-rhythm")
    assert estimate_order(data.states, data.actions).order is None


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
