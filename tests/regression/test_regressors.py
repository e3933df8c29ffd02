import estimator_twins as twin
import numpy as np
import pytest

from orderlib.regression.columns import describe
from orderlib.regression.cross_fit import CrossFit
from orderlib.regression.least_squares import Basis, scores
from orderlib.regression.trees import Learner

ROWS = 400


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def terms(rng):
    return (np.eye(6) + 0.3) @ rng.normal(size=(6, ROWS))


@pytest.fixture
def targets(rng, terms):
    return rng.normal(size=(4, 6)) @ terms + rng.normal(size=(4, ROWS)) + 2


def basis_of(terms):
    return Basis(np.vstack([np.ones(ROWS), terms]))


def assert_least_squares(basis, terms, targets, known):
    """With holes, the iterations stop within what a few terms would gain from noise."""
    for left, target, rows in zip(basis.residuals(targets, known), targets, known, strict=True):
        expected = twin.least_squares(terms, np.where(rows, target, np.nan))[0][rows]
        assert not left[~rows].any()
        assert np.sum((left[rows] - expected) ** 2) < (1e-6 if known.all() else 3 * expected.var())


@pytest.mark.parametrize("share", [1.0, 0.7, 0.2])
def test_each_target_is_fitted_on_its_own_rows(rng, terms, targets, share):
    assert_least_squares(basis_of(terms), terms, targets, rng.random((4, ROWS)) < share)


def test_redundant_terms_add_no_vector(terms, targets):
    more = np.vstack([terms, terms[0] - 2 * terms[3], np.full(ROWS, 3.0), np.zeros(ROWS)])
    assert len(basis_of(more)) == 7
    assert_least_squares(basis_of(more), more, targets, np.ones((4, ROWS), bool))


def test_terms_may_vanish_on_a_targets_rows(rng, terms, targets):
    known = rng.random((4, ROWS)) < 0.7
    more = np.vstack([terms, ~known[0], terms[1] * ~known[0], terms[2] * known[0]])
    assert_least_squares(basis_of(more), more, targets, known)


def test_terms_added_later_count(rng, terms, targets):
    known, basis = rng.random((4, ROWS)) < 0.7, basis_of(terms[:2])
    for size in (3, 6):
        basis.add(terms[1:size])
        assert len(basis) == size + 1
        assert_least_squares(basis, terms[:size], targets, known)


def test_a_score_takes_the_larger_of_the_robust_and_the_plain_variance(rng, terms):
    first = np.array([terms[0] * rng.normal(size=ROWS), np.abs(terms[0]) < 0.2])
    for u, z in zip(first, scores(first, terms), strict=True):
        variances = [max(sum(u**2 * v**2), sum(u**2) * sum(v**2) / ROWS) for v in terms]
        assert z == pytest.approx(terms @ u / np.sqrt(variances))


def test_cross_fitted_forecasts_equal_their_twin(rng, terms, targets):
    terms, folds = np.vstack([np.ones(ROWS), terms]), np.sort(rng.integers(5, size=ROWS))
    subsets = [np.arange(7) < 3, np.arange(7) < 3, np.arange(7) % 2 == 0, np.ones(7, bool)]
    subsets += [np.isin(np.arange(7), used) for used in ([0, 6], [0, 2, 6], [0, 1, 2, 5, 6])]
    fit = CrossFit(terms, targets[:1], folds, np.zeros(len(terms), bool))
    expected = np.array([twin.cross_fitted(terms[used], targets[0], folds) for used in subsets])
    np.testing.assert_allclose(fit.forecasts(subsets)[:, 0], expected, atol=0.005)
    np.testing.assert_allclose(fit.losses(subsets), (targets[0] - expected) ** 2, atol=0.05)


@pytest.mark.parametrize("rounded", [False, True])
def test_cosines_equal_their_twin(rng, rounded):
    values = rng.integers(5, size=ROWS) * 1.0 if rounded else rng.normal(size=ROWS)
    values[::7] = np.nan
    column = describe(values)
    standard = (values - np.nanmean(values)) / np.nanstd(values)
    np.testing.assert_allclose(column.value, np.nan_to_num(standard), atol=1e-5)
    np.testing.assert_allclose(column.cosines, np.nan_to_num(twin.curves(values, 8)), atol=1e-4)
    assert (column.is_discrete, len(column.cosines)) == (rounded, 3 if rounded else 8)


def test_winsorising_keeps_the_bulk_straight_and_the_ranking(rng):
    values = np.r_[rng.normal(size=999), 1e9]
    shrunk = describe(values).value
    assert np.corrcoef(shrunk[:-1], values[:-1])[0, 1] == pytest.approx(1)
    assert shrunk[:-1].max() < shrunk[-1] < 50 * shrunk[:-1].std()


def test_held_out_trees_learn_a_step_and_equal_their_twin(rng):
    x, halves = rng.normal(size=(1200, 3)), rng.integers(2, size=1200)
    step = 2 * np.sign(x[:, 0])
    targets = np.array([step + rng.normal(size=1200), x[:, 2] ** 2 - 1, rng.normal(size=1200)], "f")
    found = Learner(x).held_out(targets, halves)
    assert np.mean((found[0] - step) ** 2) < 1 and np.mean(found[2] ** 2) < 0.2
    np.testing.assert_allclose(
        found, [twin.boosted_forecasts(x, each, halves) for each in targets], atol=1e-5
    )


def test_a_forecast_uses_neither_its_own_fold_nor_rows_without_one(rng):
    x, folds = rng.normal(size=(900, 3)), rng.integers(-1, 2, size=900)
    step = np.sign(x.T[:1])
    found, spoilt = (Learner(x).held_out(each, folds)[0] for each in (step, np.where(folds == 1, step, 50)))
    assert found[folds == 0].all() and not found[folds == -1].any()
    assert np.array_equal(found[folds == 0], spoilt[folds == 0])
