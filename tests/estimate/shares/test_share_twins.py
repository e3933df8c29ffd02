"""The losses, the shares and what is remembered, against their loop-by-loop versions."""

import estimator_twins as twin
import numpy as np
import pytest

from orderlib.estimate.regressors.least_squares import Span
from orderlib.estimate.regressors.window import Steps
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import build_panel
from orderlib.shares.left_out import interval, shares_from
from orderlib.shares.losses import measure_losses
from orderlib.shares.older import row_losses
from orderlib.simulate.process import drive

K, HORIZON = 3, 5
#: The library regresses in single precision.
LOSS, SHARE = {"rel": 1e-4}, {"abs": 2e-5}


def straight_panel(patients=8, steps=150):
    """A straight law of order 2 with a gap. On this seed the regressors take no curved term."""

    def step(s, a, e):
        return 0.4 * s[-1] + [0.35, 0] * s[-2] - 0.5 * a[-1] + [0, 0.6] * a[-2] + e

    data = drive(np.random.default_rng(0), patients, steps, 2, step)
    data.states[0, 40:43] = np.nan
    return build_panel(data.states, data.actions)


def test_a_rows_loss_is_its_residual_times_its_held_out_error():
    rng = np.random.default_rng(0)
    terms, target, span = rng.normal(size=(5, 40)), rng.normal(size=40), Span(40)
    span.add(terms)
    losses, used = row_losses(span, target[None], np.ones((1, 40), dtype=bool))
    assert losses[0] == pytest.approx(twin.row_losses(terms, target), abs=1e-5) and used.tolist() == [6]
    design, left = np.c_[np.ones(40), terms.T], twin.least_squares(terms, target)[0]
    for t in range(40):
        slopes = np.linalg.lstsq(np.delete(design, t, axis=0), np.delete(target, t))[0]
        assert losses[0, t] == pytest.approx(left[t] * (target[t] - design[t] @ slopes), abs=1e-5)


@pytest.mark.parametrize("patients", [2, 6, 200])
@pytest.mark.parametrize("kept", [0.02, 0.9, 1.0, 1.1])
def test_the_interval_equals_its_twin_and_counts_only_patients_with_rows(patients, kept):
    rng = np.random.default_rng(patients)
    short = np.r_[0, rng.gamma(5, size=patients)]
    long = short * kept * rng.uniform(0.9, 1.1, patients + 1)
    assert interval(short, long) == pytest.approx(twin.share_interval(short, long))


@pytest.mark.parametrize("short", [[0.0, 0.0], [0.0, 3.0]])
def test_fewer_than_two_patients_give_no_interval(short):
    assert np.isnan(interval(np.array(short), np.array(short) / 2)).all()


@pytest.mark.parametrize("top", [1, 2])
@pytest.mark.parametrize(
    ("size", "given"),
    [((8, 150), ()), ((300, 6), ()), ((25, 50), ("level",))],
    ids=["long", "short", "given the level"],
)
def test_losses_and_shares_equal_their_twins(size, given, top):
    panel = straight_panel(*size)
    summaries = [term for values in panel.x.T for term in twin.level_terms(panel, values)] if given else []
    plain = twin.LeftOut(panel, top, HORIZON, summaries)
    losses = measure_losses(Steps(panel), top, given, K, HORIZON, outlasts=False)
    shares = shares_from(losses, panel, None)
    for i, kind in enumerate(["level", "spread"]):
        for k, j in np.ndindex(K, panel.p):
            (short, long), where = plain.losses(j, k + 1, kind), f"{kind} of state {j} at k = {k + 1}"
            assert losses.short[i, k, j] == pytest.approx(short, abs=1e-4, **LOSS), where
            assert losses.long[i, k, j] == pytest.approx(long, abs=1e-4, **LOSS), where
            expected = twin.share_interval(short, long)
            assert getattr(shares, kind)[:, k, j] == pytest.approx(expected, **SHARE), where


def test_an_estimate_reports_the_twins_shares_errors_and_memories():
    panel = straight_panel()
    shares = estimate(panel, EstimatorSettings(max_order=K, reach=1, given=(), splits=1)).shares
    plain = twin.LeftOut(panel, 2, HORIZON)
    assert (shares.rows, shares.by_patient) == (len(plain.rows), True)
    for j in range(panel.p):
        short, long = plain.losses(j, 1, "level")
        assert shares.level[:, 0, j] == pytest.approx(twin.share_interval(short, long), **SHARE)
        assert shares.error[0, j] == pytest.approx(panel.scale[j] * np.sqrt(sum(short) / shares.rows), **LOSS)
        assert shares.baseline[j] == pytest.approx(
            panel.scale[j] * plain.target(j, "level").std(ddof=1), **LOSS
        )

    expected = plain.remembered()
    assert {("state 1", 2, "state 1"), ("action 1", 2, "state 2")} < set(expected)
    found = [each for each in shares.remembered if each.kind == "level"]
    cells = [(each.source, each.lag, each.target) for each in found]
    assert cells == sorted(expected, key=expected.get, reverse=True)
    for cell, each in zip(cells, found, strict=True):
        assert (each.share, each.noise) == pytest.approx(expected[cell], **SHARE)
