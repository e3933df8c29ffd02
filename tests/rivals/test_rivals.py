import math

import estimator_twins as twin
import numpy as np
import pytest
from scipy.signal import lfilter

from orderlib import InputError
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import build_panel
from orderlib.rivals import sequential
from orderlib.rivals.bic import bic_curve
from orderlib.rivals.compare import MethodResult, comparison_table, others, run_method
from orderlib.rivals.forest import Shape, forest_means, grow, tune
from orderlib.simulate import simulate


def panel_of(name, patients, steps):
    data = simulate(name, patients, steps)
    data.states[0, 30] = np.nan
    return build_panel(data.states, data.actions)


def test_bic_equals_plain_least_squares():
    panel = panel_of("own-baseline", 3, 120)
    ends = twin.window_ends(panel, np.zeros(panel.steps), 2)
    y, n, expected = panel.x[ends, :3], len(ends), []
    for k in (1, 2, 3):
        design = np.array([[*np.eye(3)[panel.patient[t]], *twin.history(panel, t, k)] for t in ends])
        left = y - design @ np.linalg.lstsq(design, y)[0]
        expected.append(math.log(np.linalg.det(left.T @ left / n)) + math.log(n) * k * 4 * 3 / n)
    assert bic_curve(panel, 3) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "size", "order"), [("zhou-var", (1, 1000), 3), ("too-long", (6, 450), None)]
)
def test_bic_chooses_a_linear_order_or_none(name, size, order):
    settings = EstimatorSettings(max_order=7 if order is None else 6)
    assert run_method(panel_of(name, *size), settings, "bic")[0].order == order


@pytest.mark.parametrize("method", ["bic", "sequential"])
def test_a_rival_sees_the_complete_steps_or_refuses(method):
    states, settings = simulate("lag1", 4, 80).states, EstimatorSettings(max_order=1, reach=1)
    states[:, ::20, 0] = np.nan
    with_holes = run_method(build_panel(states), settings, method)
    states[:, ::20] = np.nan
    with_gaps = run_method(build_panel(states), settings, method)
    assert with_holes[0].values == pytest.approx(with_gaps[0].values, abs=0.005)
    states[:, ::2, 0] = states[:, 1::2, 1] = np.nan
    with pytest.raises(InputError, match="Every step has a missing value"):
        run_method(build_panel(states), settings, method)


def test_forest_means_are_draw_weighted_leaf_means():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 60, 2)).astype(np.float32)
    y, values = rng.normal(size=(2, 60, 3))
    forest = list(grow(x, y, Shape(3, 5), 4, rng))
    expected = np.zeros((60, 3))
    for tree, draws in forest:
        for row, leaf in enumerate(tree.apply(new)):
            inside = tree.apply(x) == leaf
            expected[row] += draws[inside] @ values[inside] / draws[inside].sum() / 4
    np.testing.assert_allclose(forest_means(iter(forest), x, values, new), expected)


def test_tuning_grows_deep_trees_only_where_there_is_something_to_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 2)).astype(np.float32)
    assert tune(x, rng.normal(size=(800, 1)), rng).depth == 2
    assert tune(x, np.sin(3 * x).astype(float), rng).depth >= 6


def test_products_pair_each_forward_residual_with_the_right_backward_one():
    panel, rng, k = panel_of("noise", 2, 50), np.random.default_rng(0), 2
    forward, backward = rng.normal(size=(2, panel.steps, 2)) + 1j * rng.normal(size=(2, panel.steps, 2))
    for q, (scaled_mean, covariance) in zip(
        range(2, 11), sequential.products(panel, k, forward, backward), strict=True
    ):
        v = []
        for r in range(panel.steps - (k + q - 1)):
            if panel.segment[r] == panel.segment[r + k + q - 1]:
                product = forward[r + k + q - 1] * backward[r]
                v.append([*product.real, *product.imag])
        assert scaled_mean == pytest.approx(math.sqrt(len(v)) * np.mean(v, axis=0))
        assert covariance == pytest.approx(sum(np.outer(row, row) for row in v) / len(v))


def test_the_bootstrap_matches_the_normal_law():
    # Two independent coordinates of variance 4: the maximum stays within 2 × 1.96 with probability 0.95².
    moments = [(np.array([-3.92]), np.array([[4.0]])), (np.array([0.1]), np.array([[4.0]]))]
    assert sequential.p_value(moments, np.random.default_rng(0)) == pytest.approx(1 - 0.95**2, abs=0.025)


def test_the_sequential_test_rejects_order_1_and_accepts_2():
    series = lfilter([1], [1, 0, -0.6], np.random.default_rng(0).normal(size=(6, 200)))
    results = run_method(build_panel(series), EstimatorSettings(max_order=3), "sequential")
    assert [result.name for result in results] == ["sequential-0.01", "sequential-0.05", "sequential-0.1"]
    assert results[0].order == 2 and results[0].values[0] < 0.01 < results[0].values[1]
    assert [sequential.first_accepted([0.0, 0.03, 0.07], level) for level in sequential.LEVELS] == [
        2,
        3,
        None,
    ]


def test_the_plugin_takes_a_forest():
    settings = EstimatorSettings(max_order=3, reach=0, directions=4)
    assert run_method(panel_of("model1-p3", 6, 450), settings, "plugin-forest")[0].order == 2
    assert others(EstimatorSettings(method="plugin")) == ("debiased", "plugin-forest", "sequential", "bic")


def test_the_table_stars_each_choice():
    results = [
        MethodResult(name="a", statistic="Ω", values=(0.5, 0.012345), order=2),
        MethodResult(name="b", statistic="p-value", values=(0.0, None), order=None),
    ]
    rows = [line.split() for line in comparison_table(results).splitlines()]
    assert rows[2:] == [["1", "0.5", "0"], ["2", "0.01235*", "-"], ["order", "2", "not", "reached"]]


def test_bic_takes_the_hour_of_day_as_context():
    data = simulate("daily-rhythm")
    assert (
        run_method(build_panel(data.states, data.actions, data.context), EstimatorSettings(), "bic")[0].order
        == 1
    )
