"""Each simulator has the coefficients that its source gives."""

import numpy as np
import pytest

from orderlib import InputError
from orderlib.simulate import MODELS, simulate
from orderlib.simulate.models import COHORTS, HELD_OUT


def regress(y, *columns):
    design = np.column_stack([column.reshape(y.size, -1) for column in columns])
    return np.linalg.lstsq(np.c_[design, np.ones(y.size)], y.ravel())[0][:-1]


def lag(values, steps):
    return values[:, 8 - steps : values.shape[1] - steps]


@pytest.mark.parametrize("name", MODELS)
def test_shapes_and_seeds(name):
    data = simulate(name, 3, 40, seed=1)
    assert data.states.shape[:2] == (3, 40) and not np.isinf(data.states).any()
    assert name in (*COHORTS, *HELD_OUT) or not np.isnan(data.states).any()
    assert data.actions is None or data.actions.shape == (3, 40)
    assert np.array_equal(data.states, simulate(name, 3, 40, seed=1).states, equal_nan=True)
    assert not np.array_equal(data.states, simulate(name, 3, 40, seed=2).states, equal_nan=True)


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("model1-p6", {2: 0.8}),
        ("model2-p3", {1: 0.4, 2: (np.log(18000) ** 3 / 18000) ** 0.5}),
        ("lag1", {1: 0.8}),
        ("lag5", {5: 0.8}),
    ],
)
def test_the_action_mirrors_the_state(name, weights):
    data = simulate(name, 40, 450)
    s, a = data.states, data.actions
    drift = sum(weight * lag(s, steps) for steps, weight in weights.items())
    noise = lag(s, 0) - np.where(lag(a, 1)[:, :, None] == 1, drift[:, :, ::-1], drift)
    assert noise.var() == pytest.approx(3 / s.shape[2], rel=0.02)
    assert np.array_equal(a, s.sum(axis=2) > 0)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ohio-mimic", [1.145, 0.3, -4.388, -1.387, -0.377, 0.165, 0.329, -5.271]),
        (
            "shi-glucose",
            [1.171, 0.23, -3.489, -0.439, -0.481, 0.08, 3.097, -0.331, 0.106, -0.004, -1.542, -2.023],
        ),
        ("persistent", [0.95, 0, 0, -0.3]),
        ("too-long", [0.3, *[0] * 27, 0.6]),
        ("zhou-var", [0.5, -0.2, -0.2, -0.5, 0.2, 0.2, 0.4, -0.1, -0.1]),
    ],
)
def test_linear_coefficients(name, expected):
    data = simulate(name, 100, 450)
    x = data.states if data.actions is None else np.dstack([data.states, data.actions])
    found = regress(lag(x, 0)[:, :, 0], *(lag(x, steps) for steps in range(1, 9)))
    assert found[: len(expected)] == pytest.approx(expected, abs=0.08)


def test_the_threshold_model_weakens_after_a_positive_sum():
    s = simulate("zhou-threshold", 50, 500).states
    above = lag(s, 1).sum(axis=2) > 0
    found = [
        regress(lag(s, 0)[rows][:, 0], *(lag(s, steps)[rows] for steps in (1, 2, 3)))
        for rows in (above, ~above)
    ]
    assert found[0][::3] == pytest.approx([0.3, -0.3, 0.25], abs=0.03)
    assert found[1][::3] == pytest.approx([0.5, -0.5, 0.4], abs=0.03)


def test_variance_models_have_unit_innovations():
    y = simulate("zhou-arch", 30, 500).states @ np.linalg.inv(0.2 + 0.8 * np.eye(3))
    h = np.array([0.1, 0.2, 0.1]) + sum(
        np.array(a) * lag(y, steps) ** 2
        for steps, a in [(1, [0.6, 0.8, 0.3]), (2, [0, 0.05, 0]), (3, [0.35, 0.1, 0.65])]
    )
    assert (lag(y, 0) ** 2 / h).mean(axis=(0, 1)) == pytest.approx([1, 1, 1], abs=0.04)
    s = simulate("volatile", 30, 500).states
    assert ((lag(s, 0) - 0.3 * lag(s, 1)) ** 2 / (0.3 + 0.6 * lag(s, 1) ** 2)).mean() == pytest.approx(
        1, abs=0.03
    )


def test_sign_flip_has_no_linear_trace():
    data = simulate("sign-flip", 40, 450)
    s, sign = data.states[:, :, 0], 2 * data.actions - 1
    assert regress(lag(s, 0), lag(s, 2), lag(sign, 1) * lag(s, 2)) == pytest.approx([0, 0.7], abs=0.03)


def test_the_tiger_is_heard_on_its_side_seven_times_in_ten():
    heard, side = simulate("tiger-revealed", 500, 20).states.T
    assert np.mean(heard == side) == pytest.approx(0.7, abs=0.02) and not np.diff(side, axis=0).any()


def test_an_unknown_model_lists_the_known_ones():
    with pytest.raises(InputError, match=r"no model 'model3'.*model1-p3"):
        simulate("model3")
