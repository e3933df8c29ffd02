"""The models that test advice follow their laws, and the stated sufficient orders are the real ones."""

import numpy as np
import pytest

from orderlib.simulate import MODELS, simulate


def test_the_sign_depends_on_the_range():
    data = simulate("sign-in-range", 50)
    s, a = data.states[..., 0], data.actions
    noise = s[:, 2:] - 0.3 * s[:, 1:-1] - 0.8 * (2 * a[:, :-2] - 1) * np.where(abs(s[:, 1:-1]) < 0.9, 1, -1)
    assert noise.var() == pytest.approx(1, abs=0.04)


def test_skewed_labs_are_log_normal():
    data = simulate("skewed-labs")
    z = np.log(data.states) / 0.7
    noise = z[:, 1:] - 0.8 * z[:, :-1] + 0.4 * data.actions[:, :-1, None]
    assert (noise.mean(), noise.var()) == pytest.approx((0, 1), abs=0.06)


def test_a_small_trial_has_an_intercept_for_each_patient():
    data = simulate("small-trial", 500, 100)
    rest = data.states[:, 1:] - 0.4 * data.states[:, :-1] + 0.4 * data.actions[:, :-1, None]
    assert (rest.mean(axis=1).std(), rest.var(axis=1).mean()) == pytest.approx((1, 1), abs=0.1)


def test_the_hazard_grows_with_the_stay():
    moves = np.diff(simulate("time-in-state", 20_000).states[..., 0]) % 3
    assert set(np.unique(moves)) == {0, 1}
    hazards = [moves[~moves[:, :stayed].any(axis=1), stayed].mean() for stayed in range(5)]
    assert hazards == pytest.approx(0.06 + 0.04 * np.arange(5), abs=0.015)


def test_visits_come_in_bursts():
    data = simulate("bursty-visits", 2000)
    assert np.isnan(data.spacing[:, 0]).all()
    log_gap, kept = np.log(data.spacing[:, 1:] / 0.5), np.exp(-data.spacing[:, 1:, None])
    noise = (data.states[:, 1:] - kept * data.states[:, :-1]) / np.sqrt(1 - kept**2)
    found = log_gap.mean(), log_gap.var(), np.mean(log_gap[:, 1:] * log_gap[:, :-1]), noise.var()
    assert found == pytest.approx((0, 1, 0.8, 1), abs=0.06)


@pytest.mark.parametrize(
    "name", ["eight-visits", "two-clocks", "too-long", "ohio-mimic", "shi-glucose", "zhou-var", "persistent"]
)
def test_the_sufficient_order_of_a_linear_model(name):
    data, k = simulate(name, 150, 400), MODELS[name].sufficient_order
    x = data.states if data.actions is None else np.dstack([data.states, data.actions])
    y = data.states[:, 9:].reshape(-1, data.states.shape[2])
    steps = [np.ones((len(y), 1)), *(x[:, 9 - lag : -lag].reshape(len(y), -1) for lag in range(1, 10))]

    def error(lags):
        design = np.hstack(steps[: lags + 1])
        return np.var(y - design @ np.linalg.solve(design.T @ design, design.T @ y), axis=0)

    assert max(1 - error(9) / error(k)) < 0.015 and max(1 - error(9) / error(k - 1)) > 0.035
