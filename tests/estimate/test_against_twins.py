"""Both methods against the loop-by-loop versions, through `OrderFit` and the Γ table."""

import estimator_twins as twin
import numpy as np
import pytest

from orderlib.estimate.ends import Past
from orderlib.estimate.gamma import fit_order
from orderlib.estimate.jobs import draw_directions
from orderlib.estimate.regressors.window import Steps
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import build_panel
from orderlib.regression.folds import split_patients
from orderlib.simulate import simulate
from orderlib.simulate.process import drive, hide

K, Q, B, SEED = 2, 1, 2, 7
HORIZON = K + Q + 1
#: The library regresses and sums in single precision.
CLOSE = {"rel": 1e-3, "abs": 1e-6}


def test_plugin_is_the_papers_formula():
    data = simulate("model1-p3", 4, 300, SEED)
    data.states[0, 100] = data.states[2, 17:20] = np.nan
    panel = build_panel(data.states, data.actions)
    settings = EstimatorSettings(method="plugin", max_order=K, reach=Q, directions=B, seed=SEED, splits=1)
    result, half = estimate(panel, settings), split_patients(panel, SEED, 0)
    mu, nu = draw_directions(SEED, 0, B, panel.p, panel.x.shape[1])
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


def straight_panel(holes=0.0, second=0.0, coupling=0.0, patients=8, steps=150):
    """A straight law with a gap. On this seed the regressors take no curved term and grow no tree."""

    def step(s, a, e):
        return 0.4 * s[-1] + [second, 0] * s[-2] + [coupling, 0] * s[-1][:, ::-1] - 0.3 * a[-1] + e

    rng = np.random.default_rng(0)
    data = hide(rng, drive(rng, patients, steps, 2, step), holes)
    data.states[0, 40:43] = np.nan
    return build_panel(data.states, data.actions)


def assert_equals_twin(panel, k, given=(), **known):
    mu, nu = draw_directions(SEED, 0, B, panel.p, panel.x.shape[1])
    # The last split leaves a half too few rows, so that Γ̂ is the plain square.
    halves = np.array([*(split_patients(panel, SEED, each) for each in (0, 1)), np.arange(panel.steps) < 9])
    steps = Steps(panel)
    fit = fit_order(steps, Past(steps, nu), k, given, HORIZON, mu, halves)
    order = twin.Order(panel, k, mu, nu, **known)
    assert fit.searched_lag == HORIZON
    levels = [each.left[panel.depth > k] for each in order.future if each.kind == "level"]
    assert fit.rows.tolist() == [np.sum(~np.isnan(left)) for left in levels]
    for i, lag in enumerate(range(k + 1, HORIZON + 1)):
        links = order.leaders(lag, HORIZON)
        for name in ("target", "source", "correlation", "error", "noise"):
            expected = [getattr(link, name) for link in links]
            assert getattr(fit, name)[i] == pytest.approx(expected, **CLOSE), f"{name} at lag {lag}"
        for split, half in enumerate(halves):
            assert fit.gamma[split, i] == pytest.approx([link.gamma(half) for link in links], **CLOSE)
    return fit


@pytest.mark.parametrize("holes", [0.0, 0.15], ids=["complete", "holes"])
@pytest.mark.parametrize("k", [1, 2])
def test_every_direction_equals_its_twin_below_and_at_the_order(k, holes):
    fit = assert_equals_twin(straight_panel(holes, second=0.35), k)
    assert fit.excess.any() == (k == 1)


def test_a_hole_in_a_parent_costs_its_child_the_row():
    panel = straight_panel([0, 0.2], coupling=0.6)
    fit = assert_equals_twin(panel, 1, parents=[(0, 1, 1)])
    assert fit.rows[0] < 0.85 * 8 * 150


def test_short_series_given_the_level_equal_their_twin():
    panel = straight_panel(patients=25, steps=50)
    summaries = [term for values in panel.x.T for term in twin.level_terms(panel, values)]
    assert not assert_equals_twin(panel, 1, ("level",), summaries=summaries).excess.any()


def test_the_table_pi_and_omega_equal_their_twins():
    panel = straight_panel(0.15, second=0.35)
    settings = EstimatorSettings(max_order=K, reach=Q, directions=B, seed=SEED, splits=3, given=())
    result = estimate(panel, settings)
    mu, nu = draw_directions(SEED, 0, B, panel.p, panel.x.shape[1])
    for k in (1, 2):
        links = twin.Order(panel, k, mu, nu).leaders(k + 1, HORIZON)
        errors = [2 * link.error * np.hypot(link.correlation, link.error) for link in links]
        for split in range(3):
            cells, half = result.gamma.filter(split=split, k=k, q=0), split_patients(panel, SEED, split)
            assert cells["gamma"].to_list() == pytest.approx([link.gamma(half) for link in links], **CLOSE)
            assert cells["noise"].to_list() == pytest.approx([link.noise for link in links], **CLOSE)
            assert cells["se"].to_list() == pytest.approx(errors, **CLOSE)
    pi, held_out = twin.pi(result.gamma, K), panel.steps // 2
    omega, k_hat = twin.rule(pi, held_out, factor=twin.chosen_factor(pi, held_out))
    assert result.pi == pytest.approx(pi) and result.omega == pytest.approx(omega)
    assert result.order == k_hat == 2
