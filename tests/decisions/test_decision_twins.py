"""Each statistic of the comparison against a slow, plain version."""

import numpy as np
import pytest
from scipy import stats

from orderlib.decisions.comparison import Judge
from orderlib.decisions.logged import Logged, discounted
from orderlib.decisions.rules import Rule, RuleJob, forward_selection
from orderlib.simulate.treatments import TREATMENTS
from orderlib.state.recorded import Recorded
from orderlib.state.selection import stacked_state


def logged_of(data):
    recorded = Recorded.of_arrays(data.states, data.actions)
    return Logged.of(recorded, data.rewards.ravel(), data.terminals.ravel() == 1, 3, 0.9, 0)


@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_returns_stop_at_a_true_end_and_are_unknown_at_any_other(horizon):
    rng, lengths = np.random.default_rng(horizon), [7, 1, 12, 4]
    rewards = np.where(rng.random(24) < 0.15, np.nan, rng.normal(size=24))
    terminals, start = np.isin(np.arange(24), [6, 7]), np.repeat(np.cumsum(lengths) - lengths, lengths)
    plain = np.zeros(24)
    for t in range(24):
        for u in range(t, t + horizon):
            plain[t] += 0.8 ** (u - t) * (rewards[u] if u < 24 and start[u] == start[t] else np.nan)
            if u < 24 and terminals[u]:
                break
    np.testing.assert_allclose(discounted(rewards, terminals, start, horizon, 0.8), plain)


def test_the_gain_is_the_textbook_doubly_robust_estimate():
    logged, rng = logged_of(TREATMENTS["four-doses"].simulate(0, (25, 12))), np.random.default_rng(0)
    n = len(logged.rows)
    chance, q, rule = rng.dirichlet(np.ones(4), n).T, rng.normal(size=(4, n)), rng.integers(4, size=n)
    value = np.sum(chance * q, axis=0)
    judge = Judge(logged, Rule(chance, value, q - value, rule, rule, np.zeros(n, bool)))
    plain = np.zeros(n)
    for i, (a, taken, observed) in enumerate(zip(rule, logged.actions, logged.returns, strict=True)):
        if chance[a, i] >= 0.05 and np.sum(chance[:, i] >= 0.05) > 1:
            plain[i] = q[a, i] + (a == taken) * (observed - q[a, i]) / chance[a, i] - observed
    by_patient = plain.reshape(25, -1).mean(axis=1)
    found = judge.interval(judge.scores(rule))
    assert (plain == 0).any()
    assert (found.low, found.high) == pytest.approx(stats.ttest_1samp(by_patient, 0).confidence_interval())


def test_forward_selection_is_least_squares_on_the_terms_that_matter():
    rng = np.random.default_rng(0)
    table, weights = rng.normal(size=(3000, 3)).astype("f"), rng.normal(size=(2, 3000))
    design = np.column_stack([weights[0] * table[:, 1], weights[1] * table[:, 2], *weights])
    target, training = design @ [1, -2, 0.5, 0] + rng.normal(size=3000), np.arange(3000) < 2000
    slopes = np.linalg.lstsq(design[training], target[training])[0]
    plain = [[slopes[2], 0, slopes[0], 0], [slopes[3], 0, 0, slopes[1]]]
    found = forward_selection(np.c_[np.ones(3000, "f"), table], weights, target, training)
    np.testing.assert_allclose(found, plain, atol=0.05)


def test_a_patients_rule_does_not_depend_on_the_rewards_of_their_own_fold():
    logged = logged_of(TREATMENTS["old-modifier"].simulate(0, (90, 20)))
    job, own = RuleJob((stacked_state(logged.recorded, 3).model_dump_json(),), 0), logged.folds(0) == 0
    before = job.run(logged)
    logged.returns[own] *= -5
    after = job.run(logged)
    np.testing.assert_array_equal(after.advantage[:, own], before.advantage[:, own])
    assert (after.action != before.action)[~own].any()
