"""What `estimate_order` says that each order leaves out, on models where that is known."""

import numpy as np
import polars as pl
import pytest

from orderlib import InputError, estimate_order
from orderlib.simulate.process import drive, hide

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


def drawn(step, patients=30, steps=200, p=1):
    return drive(np.random.default_rng(500), patients, steps, p, step)


def second_lag(slope, *size):
    """One step leaves out the square of `slope`, which may be a list with one for each state."""
    return drawn(lambda s, a, e: 0.4 * s[-1] + slope * s[-2] + e, *size, p=np.size(slope))


def covers(result, share, j=0):
    """Whether the interval at k = 1 holds the share once it is doubled, to about four standard errors."""
    estimate, low, high = result.shares.level[:, 0, j]
    return 2 * low - estimate <= share <= 2 * high - estimate


def memories(result, kind):
    return {(each.source, each.lag, each.target) for each in result.shares.remembered if each.kind == kind}


@pytest.fixture(scope="module")
def known():
    return estimate_order(second_lag([0.3, 0.1, 0.0]).states)


def test_each_state_gets_its_own_known_share(known):
    assert known.left_out.shape == known.left_out_low.shape == known.left_out_high.shape == (6, 3)
    assert known.left_out[0] == pytest.approx([0.09, 0.01, 0], abs=0.03)
    assert all(covers(known, share, j) for j, share in enumerate([0.09, 0.01, 0]))
    assert (known.order, known.exact, known.sufficient_order) == (2, True, 2)


def test_noise_past_the_end_is_zero_and_keeps_its_upper_end(known):
    assert known.left_out[1:].max() < 1e-6
    assert 0 < known.left_out_high[1:].max() < 0.02


def test_the_shares_agree_with_the_errors_shown(known):
    error = known.shares.error
    assert known.left_out == pytest.approx(1 - (error[-1] / error) ** 2, abs=1e-6)


def test_the_tolerance_moves_the_sufficient_order_alone(known):
    lax = known.decide(tolerance=0.15)
    assert (lax.sufficient_order, lax.order, lax.exact) == (1, 2, True) and lax.shares is known.shares
    assert lax.decide(tau=0.4).sufficient_order == 1
    assert estimate_order(second_lag([0.3, 0.1, 0.0]).states, tolerance=0.15).summary() == lax.summary()
    edge = known.left_out[0].max()
    assert [known.decide(tolerance=each).sufficient_order for each in (edge, edge - 1e-6)] == [1, 2]


@pytest.mark.parametrize("tolerance", [0, 1, 2, float("nan")])
def test_a_tolerance_that_is_no_share_is_refused(known, tolerance):
    with pytest.raises(InputError, match=f"tolerance = {tolerance} is not allowed"):
        known.decide(tolerance=tolerance)


def test_errors_are_in_the_variables_unit_and_shares_in_none(known):
    scaled = estimate_order(second_lag([0.3, 0.1, 0.0]).states * [100, 1, 0.01] + 7)
    assert scaled.left_out == pytest.approx(known.left_out, abs=1e-4)
    assert scaled.shares.error[1] == pytest.approx([100, 1, 0.01], rel=0.06)
    assert scaled.shares.baseline[2] == pytest.approx(0.01 / np.sqrt(1 - 0.4**2), rel=0.06)


def test_a_curved_effect_counts_though_it_has_no_slope():
    # Even and odd steps are independent chains, so one step leaves out all that can be forecast.
    states = drawn(lambda s, a, e: 0.7 * np.cos(2 * s[-2]) + e).states
    result = estimate_order(states)
    assert covers(result, 1 - 1 / states.var()) and result.left_out_low[0, 0] > 0.08
    assert result.sufficient_order == 2 and ("state 1", 2, "state 1") in memories(result, "level")


def test_memory_in_the_variance_is_reported_beside_a_sufficient_order_of_one():
    result = estimate_order(drawn(lambda s, a, e: e * np.sqrt(0.4 + 0.6 * s[-2] ** 2)).states)
    assert (result.sufficient_order, result.order) == (1, 2)
    assert result.shares.spread[0, 0, 0] > 0.05 and result.shares.spread[0, 1, 0] < 0.02
    assert ("state 1", 2, "state 1") in memories(result, "spread")


def test_static_and_constant_states_keep_their_columns_as_nan():
    frames = [
        pl.DataFrame({"age": 40.0 + i, "pulse": each[:, 0], "ward": 3.0})
        for i, each in enumerate(second_lag(0.3).states)
    ]
    result = estimate_order(frames)
    shares = result.shares
    assert shares.states == ("age", "pulse", "ward") and covers(result, 0.09, j=1)
    for values in (shares.level, shares.spread, shares.error, shares.baseline):
        assert (np.isnan(values) == [True, False, True]).all()
    assert result.sufficient_order == 2


def test_a_determined_state_leaves_out_nothing_from_its_order_on():
    result = estimate_order(drawn(lambda s, a, e: [1, 0] * e + [0, 1] * s[-2][:, ::-1], p=2).states)
    assert result.left_out[0, 1] > 0.99 and not result.left_out[1:, 1].any()
    assert result.sufficient_order == 2


def test_a_category_has_one_share_whatever_its_codes_and_no_spread():
    rng = np.random.default_rng(500)
    codes = rng.integers(3, size=(30, 200))
    for t in range(2, 200):
        codes[:, t] = np.where(rng.random(30) < 0.4, codes[:, t - 2], codes[:, t])
    result, recoded = (
        estimate_order(np.array(labels)[codes, None], categories=0) for labels in ([0, 1, 2], [9, -4, 5])
    )
    assert covers(result, 0.4**2) and result.sufficient_order == 2
    assert recoded.left_out == pytest.approx(result.left_out, abs=1e-5)
    assert np.isnan(result.shares.spread).all()


@pytest.fixture(scope="module")
def with_holes():
    return estimate_order(hide(np.random.default_rng(0), second_lag([0.3, 0.0], 60, 200), 0.2).states)


def test_holes_cost_rows_and_make_no_share(with_holes):
    assert with_holes.left_out_low[0, 0] > 0.02 and with_holes.left_out[0, 1] < 0.01
    assert with_holes.sufficient_order == 2 and with_holes.shares.rows < 0.7 * 60 * 200


def test_holes_leave_the_share_as_it_is(with_holes):
    assert covers(with_holes, 0.09)


def test_short_series_have_shares_as_far_as_an_older_step_exists():
    result = estimate_order(second_lag(0.3, 1500, 4).states)
    assert covers(result, 0.09) and result.sufficient_order == 2
    assert np.isnan(result.left_out[:, 0]).tolist() == [False] * 2 + [True] * 4


def test_too_few_rows_give_no_share_and_no_sufficient_order():
    result = estimate_order(second_lag(0.0, 1, 100).states)
    assert np.isnan(result.left_out).all() and result.sufficient_order is None
    assert result.sufficient_range == (None, None) and not result.exact


@pytest.mark.parametrize(("patients", "by_patient"), [(1, False), (4, False), (5, True)])
def test_under_five_patients_the_interval_is_over_pieces_of_time(patients, by_patient):
    result = estimate_order(second_lag(0.3, patients, 4000 // patients).states)
    assert result.shares.by_patient == by_patient
    # On 4,000 rows the share's standard error is 0.009.
    assert result.left_out[0, 0] == pytest.approx(0.09, abs=0.04)
    assert 0 < result.left_out_low[0, 0] < result.left_out[0, 0] < result.left_out_high[0, 0] < 0.25


def test_memory_past_k_is_measured_and_named():
    data = drawn(lambda s, a, e: 0.4 * s[-1] + a[-5] + e)
    result = estimate_order(data.states, data.actions, max_order=2)
    assert (result.order, result.sufficient_order) == (None, None)
    assert result.left_out[1, 0] == pytest.approx(0.25 / 1.25, abs=0.04)
    strongest = result.gamma.filter(k=2, test="scan").sort("p_value", "b").row(0, named=True)
    assert (strongest["source"], strongest["lag"], strongest["target"]) == ("action 1", 5, "state 1")
    assert estimate_order(data.states, data.actions, max_order=5).sufficient_order == 5


def test_a_few_wild_values_do_not_move_the_advice_and_are_named():
    states = 37 + 0.4 * second_lag(0.3, 300, 16).states
    spoilt = states.copy()
    spoilt[[3, 50, 120, 200, 280], [3, 4, 4, 3, 9]] /= 10
    clean, dirty = (
        estimate_order([pl.DataFrame(each, ["temperature"]) for each in data]) for data in (states, spoilt)
    )
    assert dirty.sufficient_order == clean.sufficient_order == 2
    assert dirty.left_out == pytest.approx(clean.left_out, abs=0.01)
    assert any("temperature has 5 wild values" in each for each in dirty.warnings)
    assert not any("wild" in each for each in clean.warnings)
