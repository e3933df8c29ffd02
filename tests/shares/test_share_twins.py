"""The shares, their intervals and what is remembered, against their loop-by-loop versions."""

import estimator_twins as twin
import numpy as np
import pytest

from orderlib.panel.build import build_panel
from orderlib.regression.folds import patient_folds, ratio_of_sums
from orderlib.regression.history import Factor, Term
from orderlib.regression.trees import Learner
from orderlib.shares.design import Dependence
from orderlib.shares.losses import ShareJob
from orderlib.simulate.process import drive

K, HORIZON = 3, 5
#: The state at two lags, the action, and their product.
TERMS = (Term((Factor(0, 2),)), Term((Factor(1, 1),)), Term((Factor(0, 1), Factor(1, 2))))


@pytest.mark.parametrize("patients", [2, 6, 200])
def test_a_ratio_and_its_standard_error_equal_their_twin(patients):
    top, bottom = np.random.default_rng(patients).gamma(5, size=(2, patients))
    assert ratio_of_sums(top, bottom) == pytest.approx(twin.ratio(top, bottom))


@pytest.mark.parametrize("size", [(8, 200), (300, 8), (1, 1600)], ids=["long", "short", "a lone series"])
def test_shares_errors_and_memories_equal_their_twins(size, monkeypatch):
    def step(s, a, e):
        return 0.3 * s[-1] * (2 * a[-2] - 1) + 0.4 * s[-2] - 0.6 * a[-1] + np.tanh(e)

    data = drive(np.random.default_rng(0), *size, 1, step)
    panel = build_panel(data.states, data.actions)
    found = Dependence(
        origin="",
        given=(),
        seed=0,
        max_order=K,
        horizon=HORIZON,
        order=2,
        outlasts=False,
        ends=True,
        measurable=K,
        known=np.ones((1, panel.steps), bool),
        determined=np.array([np.inf]),
        mean_terms=(TERMS,),
        spread_terms=((),),
    )
    # The trees have a twin of their own, so here they forecast nothing.
    monkeypatch.setattr(Learner, "held_out", lambda self, targets, folds: 0 * targets)
    (measured,) = ShareJob(found, (0,), True).run(panel)

    rows = np.flatnonzero(panel.depth >= 2)
    target, folds = panel.x[rows, 0], patient_folds(panel, 0)[rows]
    units = panel.patient[rows] if size[0] > 1 else np.arange(len(rows)) * 12 // len(rows)
    # Each term is keyed on the variables and lags in it. An absent step repeats the oldest that there is.
    every = {
        ((j, lag),): np.array([panel.x[t - min(lag, panel.depth[t]), j] for t in rows])
        for j in (0, 1)
        for lag in range(1, HORIZON + 1)
    }
    every[(0, 1), (1, 2)] = every[((0, 1),)] * every[((1, 2),)]
    # A variable that informs the state enters with all its shorter lags.
    called_for = [((0, 1),), ((0, 2),), ((1, 1),), ((1, 2),), ((0, 1), (1, 2))]

    def losses(keys, steps):
        terms = [every[key] for key in keys if all(lag <= steps for _, lag in key)]
        forecasts = twin.cross_fitted([np.ones(len(rows)), *terms], target, folds)
        return twin.cluster_sums((target - forecasts) ** 2, units)

    plain, wider = ([losses(keys, steps) for steps in (1, 2, 3, HORIZON)] for keys in (called_for, every))
    handicaps = [sum(key[-1][1] > k for key in every) / (0.8 * len(rows)) for k in (1, 2, 3)]
    shares, totals = twin.shares(plain, wider, handicaps)
    assert shares[1, 0] > 0.1
    np.testing.assert_allclose(measured.level, shares, atol=2e-4)
    assert measured.error == pytest.approx(panel.scale[0] * np.sqrt(np.divide(totals, len(rows))), rel=1e-4)
    assert measured.baseline == pytest.approx(panel.scale[0] * target.std(), rel=1e-4)
    assert (measured.rows, measured.by_patient) == (len(rows), size[0] > 1)

    expected = {
        (panel.names[j], lag): 1
        - sum(plain[1]) / sum(losses([key for key in called_for if (j, lag) not in key], 2))
        for j in (0, 1)
        for lag in (1, 2)
    }
    links = {(each.source, each.lag): each.share for each in measured.remembered if each.kind == "level"}
    assert links == pytest.approx(expected, abs=2e-4)
