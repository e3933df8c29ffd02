import estimator_twins as twin
import numpy as np
import pytest

from orderlib.estimate.regressors.basis import tame_outliers
from orderlib.estimate.regressors.least_squares import BlockRidge
from orderlib.estimate.regressors.screen import PairScreen, Screen
from orderlib.estimate.regressors.trees import Trees


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_block_ridge_equals_shrunk_nested_least_squares(rng):
    rows, widths, starts = 300, [2, 3, 1, 4], np.array([0, 80, 200])
    terms = rng.normal(size=(rows, 10)) @ (np.eye(10) + 0.3)
    y = terms[:, 0] + 0.3 * terms[:, 5] + rng.normal(size=rows) + np.repeat([5, 0, -2], [80, 120, 100])
    groups = np.repeat(np.eye(3), [80, 120, 100], axis=0)
    fits = []
    for used in np.r_[0, np.cumsum(widths)]:
        design = np.hstack([groups, terms[:, :used]])
        fits.append(design @ np.linalg.lstsq(design, y)[0])
    variance = np.sum((y - fits[-1]) ** 2) / (rows - 10)
    left, factors = y - fits[0], []
    for width, gain in zip(widths, np.diff(fits, axis=0), strict=True):
        factors.append(max(0, 1 - 1.5 * width * variance / np.sum(gain**2)))
        left -= factors[-1] * gain
    assert min(factors) == 0 and max(factors) > 0.9
    assert BlockRidge(terms, widths, starts).residuals(y[:, None])[:, 0] == pytest.approx(left, abs=1e-3)


def test_screen_equals_its_twin_and_passes_only_signal(rng):
    cuts = (rng.random((500, 12)) < np.linspace(0.02, 0.9, 12)).astype(np.float32)
    targets = rng.normal(size=(500, 2)) + np.outer(cuts[:, 7], [1, 0])
    found = Screen(cuts).best(targets)
    for j in range(2):
        score, cut, passed = twin.best_cut(cuts, targets[:, j])
        assert (found.score[j], found.cut[j], found.passed[j]) == (
            pytest.approx(score, rel=1e-4),
            cut,
            passed,
        )
    assert found.passed.tolist() == [True, False] and found.cut[0] == 7


def test_pair_screen_finds_a_pure_interaction(rng):
    columns = rng.normal(size=(600, 8))
    noise, screen = rng.normal(size=600), PairScreen(columns, leading=2)
    used, products = screen.best(columns[:, 1] * columns[:, 6] + noise)
    centred = columns - columns.mean(axis=0)
    np.testing.assert_array_equal(used, columns[:, [1, 6]])
    np.testing.assert_allclose(products[:, 0], centred[:, 1] * centred[:, 6])
    assert screen.best(noise) is None


def test_trees_learn_a_step_and_keep_targets_apart(rng):
    x = rng.normal(size=(800, 3))
    step, trees = 3.0 * (x[:, 0] > 0), Trees(x)
    first = trees.fit_predict(step + rng.normal(size=800))
    assert np.mean((first - step) ** 2) < 0.2
    other = x[:, 2] ** 2
    np.testing.assert_allclose(trees.fit_predict(other), Trees(x).fit_predict(other, x))


def test_taming_keeps_the_bulk_and_the_ranking(rng):
    x = np.r_[rng.normal(size=999), 1e9][:, None]
    tamed = tame_outliers(x)
    np.testing.assert_array_equal(tamed[:-1], x[:-1])
    assert x[:-1].max() < tamed[-1, 0] < 50
