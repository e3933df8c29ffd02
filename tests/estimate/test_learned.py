"""The learned test decides where the scan's features foresee nothing."""

import estimator_twins as twin
import numpy as np
import polars as pl
import pytest

from orderlib import estimate_order
from orderlib.simulate.process import drive

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


def coupled(patients, steps, **settings):
    """The action three steps back sets the sign of the correlation of two states' noise, and nothing else."""

    def step(s, a, e):
        return 0.4 * s[-1] + np.c_[e[:, 0], 0.9 * (2 * a[-3][:, 0] - 1) * e[:, 0] + 0.19**0.5 * e[:, 1]]

    data = drive(np.random.default_rng(500), patients, steps, 2, step)
    return estimate_order(data.states, data.actions, **{"max_order": 4, "reach": 2, "splits": 3} | settings)


@pytest.fixture(scope="module", params=[(12, 300), (1, 3600)], ids=["patients", "a lone series"])
def result(request):
    return coupled(*request.param)


def test_it_alone_finds_memory_in_the_joint_law(result):
    assert (result.order, result.given, result.markov) == (3, (), "no")
    rejecting = result.gamma.filter(pl.col("gamma") > pl.col("noise"))
    assert set(rejecting.select("k", "test", "direction").rows()) == {
        (k, "learned", "random") for k in (1, 2)
    }
    assert (result.p_values[:2] < 1e-6).all()


def test_its_cells_set_pi(result):
    assert result.pi == pytest.approx(twin.pi(result.gamma.filter(test="learned"), 4))
    assert (result.pi[:2] > 0.05).all() and not result.pi[2:].any()


def test_memory_that_leaves_the_means_alone_costs_a_forecast_nothing(result):
    assert result.sufficient_order == 1


def test_splits_have_fits_of_their_own(result):
    assert len(set(result.split_pi[:, 0])) > 1 and result.split_orders == (3, 3, 3)


def test_it_keeps_a_lower_order_from_being_exact():
    result = coupled(12, 300, max_order=1, splits=1)
    assert (result.order, result.exact) == (None, False)
    assert not (result.gamma.filter(test="scan")["p_value"] < 1e-4).any()
