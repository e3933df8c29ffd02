"""The terms of each adjustment, against their twins."""

import estimator_twins as twin
import numpy as np
import pytest

from orderlib.panel.build import build_panel
from orderlib.regression.adjustments import possible_adjustments, summarise

LENGTHS = (40, 3, 25, 60)


@pytest.fixture(scope="module")
def panel():
    """Series of unequal length, with holes in states and actions, and a gap."""
    rng = np.random.default_rng(0)
    states = [rng.normal(size=(n, 2)) + rng.normal(size=2) for n in LENGTHS]
    actions = [rng.normal(size=(n, 2)) for n in LENGTHS]
    for table in (*states, *actions):
        table[rng.random(len(table)) < 0.15, 0] = np.nan
    states[0][10:14] = states[2][0, 0] = np.nan
    clock = [np.c_[np.arange(n) / 2 % 24, np.arange(n) // 48] for n in LENGTHS]
    return build_panel(states, actions, clock=clock)


def terms(panel, adjustment, x=None):
    return np.array([each.terms for each in summarise(panel, panel.x.T if x is None else x, adjustment)])


def test_level_terms_equal_their_twin(panel):
    expected = [twin.level_terms(panel, values) for values in panel.x.T]
    np.testing.assert_allclose(terms(panel, "level"), expected, atol=1e-6)


def test_dynamics_terms_equal_their_twin(panel):
    expected = [twin.dynamics_terms(panel, values, panel.x.T[2:]) for values in panel.x.T[:2]]
    np.testing.assert_allclose(terms(panel, "dynamics"), expected, atol=1e-6)


def test_the_trend_counts_the_steps_of_a_gap(panel):
    elapsed = [t for j, n in enumerate(LENGTHS) for t in range(n) if j or not 10 <= t < 14]
    np.testing.assert_allclose(terms(panel, "trend"), [twin.trend_terms(elapsed)])


@pytest.mark.parametrize(("adjustment", "column"), [("hour", 0), ("weekday", 1)])
def test_a_clock_gives_a_level_to_each_whole_value_but_the_first(panel, adjustment, column):
    whole = [int(value) for value in panel.clock[:, column]]
    expected = [[each == value for each in whole] for value in sorted(set(whole))[1:]]
    np.testing.assert_array_equal(terms(panel, adjustment), [expected])


def test_level_terms_use_only_the_patients_own_earlier_rows(panel):
    t, changed = 20, panel.x.T.copy()
    changed[:, t : np.sum(panel.patient == 0)] += 5
    moved = np.abs(terms(panel, "level", changed) - terms(panel, "level")).max(axis=(0, 1)) > 1e-6
    assert moved.tolist() == ((panel.patient == 0) & (np.arange(panel.steps) > t)).tolist()


def test_hour_and_weekday_need_a_clock_on_which_they_vary(panel):
    states = np.random.default_rng(0).normal(size=(1, 30, 1))
    daily = build_panel(states, clock=[np.c_[np.zeros(30), np.arange(30) % 7]])
    assert possible_adjustments(build_panel(states)) == ("level", "dynamics", "trend")
    assert possible_adjustments(daily) == ("level", "dynamics", "weekday", "trend")
    assert possible_adjustments(panel) == ("level", "dynamics", "hour", "weekday", "trend")


@pytest.fixture(scope="module")
def visits():
    """A stage that tends to stay and a lab value, at irregular visits, with holes and a gap."""
    rng = np.random.default_rng(0)
    states = [np.c_[np.cumsum(rng.random(n) < 0.3) % 3, rng.normal(size=n)] for n in LENGTHS]
    states[0][10:14] = states[3][[0, 20, 41], 0] = states[2][5, 1] = np.nan
    return build_panel(states, spacing=[np.r_[np.nan, rng.lognormal(size=n - 1)] for n in LENGTHS])


def test_duration_terms_equal_their_twin_and_describe_discrete_states_only(visits):
    np.testing.assert_allclose(
        terms(visits, "duration"), [twin.duration_terms(visits, visits.x[:, 0])], atol=1e-6
    )


def test_spacing_terms_equal_their_twin(visits):
    np.testing.assert_allclose(terms(visits, "spacing"), twin.spacing_terms(visits), atol=1e-5)


def test_duration_needs_a_discrete_state_and_spacing_irregular_visits(visits):
    assert possible_adjustments(visits) == ("level", "dynamics", "trend", "duration", "spacing")
