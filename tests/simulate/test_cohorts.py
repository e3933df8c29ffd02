"""Each model shaped like a health cohort has its stated size, holes and coefficients."""

import numpy as np
import pytest

from orderlib.simulate import MODELS, simulate

LAGS = 5


def lag(values, steps):
    return values[:, LAGS - steps : values.shape[1] - steps]


def regress(y, *columns):
    """Least squares on the complete rows: the coefficients, the intercept last, and the residual's s.d."""
    table = np.column_stack([y.ravel(), *(column.reshape(y.size, -1) for column in columns), np.ones(y.size)])
    table = table[~np.isnan(table).any(axis=1)]
    weights = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    return weights, np.std(table[:, 0] - table[:, 1:] @ weights)


@pytest.mark.parametrize(
    ("name", "shape", "order", "given", "hidden"),
    [
        ("missing-10", (12, 450, 4), 2, (), 0.1),
        ("missing-25", (12, 900, 3), 2, (), 0.25),
        ("sparse-lab", (200, 48, 4), 2, (), [0, 0, 0, 0.85]),
        ("eight-visits", (2000, 8, 3), 2, (), 0),
        ("short-own-level", (600, 18, 3), 1, ("level",), 0),
        ("short-own-level-2", (600, 18, 3), 2, ("level",), 0),
        ("own-dynamics", (40, 900, 3), 1, ("dynamics",), 0),
        ("wide", (500, 20, 40), 1, (), 0),
        ("wide-one-late", (500, 20, 40), 3, (), 0),
        ("decaying", (20, 900, 2), 3, (), 0),
        ("two-clocks", (20, 900, 2), 4, (), 0),
        ("slow-drug", (20, 900, 2), 4, (), 0),
        ("sticky", (12, 450, 2), 1, (), 0),
        ("regime-change", (12, 450, 2), None, ("trend",), 0),
        ("sensor-noise", (12, 450, 2), None, (), 0),
    ],
)
def test_size_order_and_holes(name, shape, order, given, hidden):
    data = simulate(name)
    assert (data.states.shape, MODELS[name].order, MODELS[name].given) == (shape, order, given)
    assert np.isnan(data.states).mean(axis=(0, 1)) == pytest.approx(np.full(shape[2], hidden), rel=0.12)
    assert set(data.actions.ravel()) == {0, 1} and data.actions.mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("name", "variable", "states", "actions"),
    [
        ("missing-10", 0, [0.7, -0.35], [-0.3]),
        ("missing-25", 2, [0.7, -0.35], [-0.3]),
        ("sparse-lab", 0, [0.7, -0.35], [-0.3]),
        ("eight-visits", 1, [0.5, 0.3], [-0.3]),
        ("wide-one-late", 0, [0.5, 0, 0.3], [-0.3]),
        ("wide-one-late", 1, [0.5], [-0.3]),
        ("decaying", 0, [0.35, 0.35, 0.12], [-0.3]),
        ("two-clocks", 0, [0.4, -0.7], [-0.3]),
        ("two-clocks", 1, [0.4, 0, 0, 0.25], [-0.3]),
        ("slow-drug", 0, [1, -0.4], [0, -0.5, -0.5, -0.4]),
    ],
)
def test_linear_coefficients(name, variable, states, actions):
    data = simulate(name, 150, 900)
    s, steps = data.states[:, :, variable], range(1, LAGS + 1)
    found, spread = regress(lag(s, 0), *(lag(x, k) for x in (s, data.actions) for k in steps))
    assert found[:LAGS] == pytest.approx(np.pad(states, (0, LAGS - len(states))), abs=0.025)
    assert found[LAGS:-1] == pytest.approx(np.pad(actions, (0, LAGS - len(actions))), abs=0.04)
    assert spread == pytest.approx(1, abs=0.02)


def per_patient(name):
    """Each patient's weights of two lags of the first state, of the action, and the intercept."""
    data = simulate(name, 200, 2000)
    pairs = zip(data.states[:, None, :, 0], data.actions[:, None], strict=True)
    return np.array([regress(lag(s, 0), lag(s, 1), lag(s, 2), lag(a, 1))[0] for s, a in pairs])


@pytest.mark.parametrize(("name", "second"), [("short-own-level", 0), ("short-own-level-2", -0.3)])
def test_each_patient_has_a_standard_normal_level(name, second):
    found = per_patient(name)
    assert found[:, :3].mean(axis=0) == pytest.approx([0.5, second, -0.3], abs=0.015)
    assert (found[:, 3].mean(), found[:, 3].std()) == pytest.approx((0, 1), abs=0.2)


def test_each_patient_has_a_uniform_slope():
    found = per_patient("own-dynamics")
    assert np.quantile(found[:, 0], [0, 0.5, 1]) == pytest.approx([0.1, 0.525, 0.95], abs=0.08)
    assert found[:, 1:].mean(axis=0) == pytest.approx([0, -0.3, 0], abs=0.015)


def test_the_wide_model_has_small_cross_terms():
    data = simulate("wide", 100, 400)
    s = data.states
    design = np.dstack([s[:, :-1], data.actions[:, :-1]]).reshape(-1, 41)
    found = np.linalg.lstsq(design, s[:, 1:].reshape(-1, 40))[0]
    cross = found[:40] - 0.6 * np.eye(40)
    assert (cross.mean(), cross.std()) == pytest.approx((0, 0.04), abs=0.004)
    assert (np.diag(cross).mean(), found[40].mean()) == pytest.approx((0, -0.3), abs=0.02)


def test_a_sticky_state_stays_or_is_drawn_afresh():
    s = simulate("sticky", 100, 900).states
    stays = s[:, 1:] == s[:, :-1]
    assert stays.mean() == pytest.approx(0.93, abs=0.003)
    found, spread = regress(s[:, 1:][~stays], s[:, :-1][~stays])
    assert [*found, spread] == pytest.approx([0, 0, 1], abs=0.03)


def test_the_regime_changes_half_way():
    data = simulate("regime-change", 200, 40)
    s, late = data.states[:, :, 0], np.tile(np.arange(40) >= 20, (200, 1))
    found, _ = regress(lag(s, 0), lag(s, 1), lag(data.actions, 1), lag(late, 0), lag(late, 1))
    assert found[:2] == pytest.approx([0.5, -0.3], abs=0.06)
    assert found[2:] == pytest.approx([1.5, 0, 0], abs=0.2)


def test_the_sensor_adds_noise_of_variance_four_to_a_persistent_state():
    s = simulate("sensor-noise", 200, 900).states
    s = s - s.mean()
    variance, first, second = (np.mean(lag(s, 0) * lag(s, k)) for k in range(3))
    assert second / first == pytest.approx(0.95, abs=0.005)
    assert variance - first / 0.95 == pytest.approx(4, abs=0.1)
