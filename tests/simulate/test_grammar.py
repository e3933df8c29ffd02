"""The grammar's cohorts have the sizes, the cells and the share that they state."""

import numpy as np
import pytest
from lightgbm import Dataset, train

from orderlib.simulate import grammar
from orderlib.simulate.grammar import draw, random_cohort


def held_out_error(x, y):
    """Of least squares and then boosted trees, fitted on the first four fifths of the rows."""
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
    return np.mean((residuals[cut:] - trees.predict(x[cut:], num_threads=1)) ** 2)


def plain_share(law, patients=1500):
    """What the last lag removes from the target's error, by a learner that does not know the law."""
    data, intercepts = draw(law, np.random.default_rng(0), patients, 45)
    values = data.states if data.actions is None else np.dstack([data.states, data.actions])
    y = values[:, 5:, law.target].ravel()
    steps = [np.repeat(intercepts, 40, axis=0)]
    steps += [values[:, 5 - lag : -lag].reshape(len(y), -1) for lag in range(1, law.order + 1)]
    return 1 - held_out_error(np.hstack(steps), y) / held_out_error(np.hstack(steps[:-1]), y)


@pytest.mark.parametrize("seed", range(4))
def test_the_stated_share_is_the_real_one(seed):
    """The learner falls a little short of the best forecast."""
    law = random_cohort(seed).law
    assert plain_share(law) == pytest.approx(law.share, abs=0.035)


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
    intercepts, shocks = grammar._randomness(law, np.random.default_rng(0), 2, 400)
    joined = grammar._run(law, intercepts, shocks)
    monkeypatch.setattr(grammar, "_SEGMENT", 1000)
    assert joined == pytest.approx(grammar._run(law, intercepts, shocks), abs=1e-3)
