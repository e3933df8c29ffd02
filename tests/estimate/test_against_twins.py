"""Both methods, end to end, against the loop-by-loop versions."""

import estimator_twins as twin
import numpy as np
import polars as pl
import pytest

from orderlib.estimate.search import estimate
from orderlib.estimate.directions import draw_directions
from orderlib.estimate.panel import build_panel
from orderlib.estimate.regressors.basis import Basis
from orderlib.estimate.settings import EstimatorSettings
from orderlib.estimate.split import split_patients
from orderlib.simulate import simulate

K, Q, B, SEED = 2, 1, 2, 7


def prepared(model, method):
    data = simulate(model, 4, 300, SEED)
    data.states[0, 100] = data.states[2, 17:20] = np.nan
    panel = build_panel(data.states, data.actions)
    settings = EstimatorSettings(method=method, max_order=K, reach=Q, directions=B, seed=SEED, splits=1)
    directions = draw_directions(SEED, 0, B, panel.p, panel.x.shape[1])
    return panel, split_patients(panel, SEED, 0), directions, estimate(panel, settings)


def test_plugin_is_the_papers_formula():
    panel, half, (mu, nu), result = prepared("model1-p3", "plugin")
    pi = []
    for k in range(1, K + 1):
        cells = [
            twin.plugin_cell(panel, half, k, q, mu[:, b], nu[:, b]) for q in range(Q + 1) for b in range(B)
        ]
        assert result.gamma.filter(k=k)["gamma"].to_list() == pytest.approx(cells, rel=1e-6)
        pi.append(max(cells))
    omega, k_hat = twin.rule(pi, half.sum())
    assert result.pi == pytest.approx(pi, rel=1e-6)
    assert result.omega == pytest.approx(omega, rel=1e-5)
    assert result.order == k_hat


@pytest.mark.parametrize("model", ["model1-p3", "sign-flip", "zhou-arch"])
def test_debiased_follows_the_method_page(model):
    panel, half, (mu, nu), result = prepared(model, "debiased")
    basis = Basis(panel, half, 0)
    windows = {m: twin.debiased_window(basis.window(m), mu, nu, panel.steps) for m in range(1, K + Q + 1)}
    pi = []
    for k in range(1, K + 1):
        cells = [cell for q in range(Q + 1) for cell in windows[k + q]]
        gamma, noise, refined = zip(*cells, strict=True)
        found = result.gamma.filter(pl.col("k") == k)
        assert found["refined"].to_list() == list(refined)
        # The library takes cosines and screens in single precision.
        assert found["gamma"].to_list() == pytest.approx(gamma, rel=1e-3, abs=1e-7)
        assert found["noise"].to_list() == pytest.approx(noise, rel=1e-3)
        pi.append(max([0.0] + [value - level for value, level, counts in cells if counts]))
    assert max(pi) > 0
    assert result.pi == pytest.approx(pi, rel=5e-3)
    assert result.omega == pytest.approx(twin.rule(pi, panel.steps // 2)[0], rel=2e-2)


def test_a_window_holds_the_right_steps():
    panel, half, _, _ = prepared("noise", "plugin")
    window = Basis(panel, half, 0).window(3)
    ends = sorted(twin.window_ends(panel, half, 3), key=lambda t: half[t])
    np.testing.assert_allclose(window.future, panel.x[ends, :3], atol=1e-9)
    np.testing.assert_allclose(window.past, [panel.x[t - 4] for t in ends], atol=1e-9)
    np.testing.assert_allclose(window.raw, [twin.history(panel, t, 3) for t in ends], atol=1e-9)
    assert set(half[ends][window.halves[0]]) == {0} and set(half[ends][window.halves[1]]) == {1}
    assert sorted(panel.patient[ends][window.starts]) == [0, 1, 2, 3]
