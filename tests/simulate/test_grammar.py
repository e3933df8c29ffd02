"""The grammar's cohorts have the sizes, the cells and the share that they state."""

from dataclasses import replace

import numpy as np
import pytest
from lightgbm import Dataset, train

from orderlib.simulate import laws
from orderlib.simulate.grammar import random_cohort


def held_out_error(x, y):
    """Of least squares, with boosted trees if they help, fitted on the first four fifths of the rows."""
    cut = len(y) * 4 // 5
    x = np.column_stack([np.ones(len(y)), x])
    residuals = y - x @ np.linalg.lstsq(x[:cut], y[:cut])[0]
    settings = {
        "verbose": -1,
        "num_threads": 1,
        "max_bin": 31,
        "min_data_in_leaf": 100,
        "learning_rate": 0.15,
    }
    trees = train(settings, Dataset(x[:cut], residuals[:cut]), 80)
    return min(np.var(residuals[cut:]), np.var(residuals[cut:] - trees.predict(x[cut:], num_threads=1)))


@pytest.mark.parametrize("seed", range(6))
def test_the_stated_share_is_the_real_one(seed):
    """Without the last lag, the error grows by what the later steps cannot tell of the conditional mean.

    The learner is handed the other terms, since whether it finds an interaction is a matter of luck.
    """
    law = random_cohort(seed).law
    intercepts, shocks = laws.randomness(law, np.random.default_rng(1), 700, 60)
    scores, state = laws.run_law(law, intercepts, shocks), law.states[law.target]

    def read(variable, lag):
        return scores[variable, -50 - lag : scores.shape[1] - lag].T.ravel()

    levels = np.repeat(intercepts, 50, axis=1)
    mean, variance = state.moments(state.predictor(read, levels[law.target]), read)
    noise = np.mean((state.recorded(read(law.target, 0)) - mean) ** 2)
    assert noise == pytest.approx(np.mean(variance), rel=0.1)

    others = replace(state, terms=state.terms[:-1]).predictor(read, levels[law.target])
    later = [read(variable, lag) for variable in range(len(scores)) for lag in range(1, law.order)]
    factors = [each.value(read) for each in state.terms[-1].factors if each.lag < law.order]
    x = np.column_stack([others, state.moments(others, read)[0], *levels, *later, *factors])
    lost = held_out_error(x, mean)
    assert lost / (lost + noise) == pytest.approx(law.share, abs=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_a_cohort_is_as_the_grammar_promises(seed):
    cohort = random_cohort(seed)
    law, (patients, steps, p) = cohort.law, cohort.data.states.shape
    assert patients * steps >= 5000 and 1 <= patients <= 1000 and p == len(law.cells) <= 6
    assert 0.05 <= law.share <= 0.15
    assert max(lag for cells in law.cells for _, lag in cells) == law.order
    assert np.isnan(cohort.data.states).mean() == pytest.approx(cohort.holes, abs=0.02)
    assert not np.isinf(cohort.data.states).any()
    assert f"order {law.order}" in cohort.describe()


def test_a_seed_gives_one_cohort():
    assert np.array_equal(random_cohort(3).data.states, random_cohort(3).data.states, equal_nan=True)


@pytest.mark.parametrize("seed", range(4))
def test_segments_join_into_the_path_of_a_single_pass(seed, monkeypatch):
    law = random_cohort(seed).law
    intercepts, shocks = laws.randomness(law, np.random.default_rng(0), 2, 400)
    joined = laws.run_law(law, intercepts, shocks)
    monkeypatch.setattr(laws, "_SEGMENT", 1000)
    assert joined == pytest.approx(laws.run_law(law, intercepts, shocks), abs=1e-3)
