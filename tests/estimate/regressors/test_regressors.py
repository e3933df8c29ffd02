import estimator_twins as twin
import numpy as np
import pytest

from orderlib.estimate.regressors.least_squares import Span
from orderlib.regression.columns import describe
from orderlib.regression.trees import Trees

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


def span_of(terms):
    span = Span(ROWS)
    span.add(terms)
    return span


def assert_least_squares(span, terms, targets, known):
    """Returns the degrees of freedom."""
    left, free = span.residuals(targets, known)
    for i, target in enumerate(np.where(known, targets, np.nan)):
        expected, freedom = twin.least_squares(terms, target)
        np.testing.assert_allclose(left[i], np.nan_to_num(expected), atol=2e-4)
        assert free[i] == freedom
    return free.tolist()


@pytest.mark.parametrize(("masks", "share"), [(1, 1.0), (1, 0.7), (4, 0.7), (4, 0.08)])
def test_each_target_is_fitted_on_its_own_rows(rng, terms, targets, masks, share):
    known = rng.random((masks, ROWS)) < share
    known[-1] = known[0]
    free = assert_least_squares(span_of(terms), terms, targets, known)
    assert free[0] == known[0].sum() - 7


def test_redundant_terms_cost_no_freedom(terms, targets):
    more = np.vstack([terms, terms[0] - 2 * terms[3], np.full(ROWS, 3.0), np.zeros(ROWS)])
    assert assert_least_squares(span_of(more), more, targets, np.ones((1, ROWS), bool)) == [ROWS - 7] * 4


def test_terms_that_vanish_on_the_rows_cost_no_freedom(rng, terms, targets):
    known = rng.random((4, ROWS)) < 0.7
    more = np.vstack([terms, ~known[0], terms[1] * ~known[0], terms[2] * known[0]])
    free = assert_least_squares(span_of(more), more, targets, known)
    assert (known.sum(axis=1) - free).tolist() == [7, 10, 10, 10]


def test_terms_added_later_count_but_not_in_a_frozen_span(rng, terms, targets):
    known, span = rng.random((4, ROWS)) < 0.7, span_of(terms[:2])
    frozen = span.frozen()
    for size in (3, 6):
        span.residuals(targets, known)
        span.add(terms[1:size])
        assert_least_squares(span, terms[:size], targets, known)
    assert_least_squares(frozen, terms[:2], targets, known)


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_tables_may_stop_short_and_each_fit_follows_a_similar_one(rng, terms, targets, share):
    known, span = rng.random((4, ROWS)) < share, span_of(terms[:4])
    for rows in range(ROWS, 40, -9):
        if rows == ROWS - 90:
            span.add(terms[4:])
        assert_least_squares(span, terms[: len(span) - 1], targets[:, :rows], known[:, :rows])
    assert len(span) == 7


@pytest.mark.parametrize("rounded", [False, True])
def test_curves_equal_their_twin(rng, rounded):
    values = rng.integers(5, size=ROWS) * 1.0 if rounded else rng.normal(size=ROWS)
    values[::7] = np.nan
    column = describe(values)
    standard = (values - np.nanmean(values)) / np.nanstd(values)
    np.testing.assert_allclose(column.value, np.nan_to_num(standard), atol=1e-5)
    np.testing.assert_allclose(column.curves, np.nan_to_num(twin.curves(values, 8)), atol=1e-4)
    assert (column.levels, len(column.curves)) == ((5, 3) if rounded else (0, 8))


def test_taming_keeps_the_bulk_straight_and_the_ranking(rng):
    values = np.r_[rng.normal(size=999), 1e9]
    tamed = describe(values).value
    assert np.corrcoef(tamed[:-1], values[:-1])[0, 1] == pytest.approx(1)
    assert tamed[:-1].max() < tamed[-1] < 50 * tamed[:-1].std()


def test_trees_learn_a_step_and_keep_targets_apart(rng):
    x = rng.normal(size=(800, 3))
    step, trees = 3.0 * (x[:, 0] > 0), Trees(x)
    assert np.mean((trees.fit_predict(step + rng.normal(size=800), x) - step) ** 2) < 0.2
    other = x[:, 2] ** 2
    np.testing.assert_allclose(trees.fit_predict(other, x), Trees(x).fit_predict(other, x))


def test_trees_fit_the_known_rows_alone(rng):
    x, known = rng.normal(size=(800, 3)), rng.random(800) < 0.7
    step = np.sign(x[:, 0])
    fitted = Trees(x).fitted(np.where(known, step, 50.0), known)
    assert not fitted[~known].any() and np.mean((fitted - step)[known] ** 2) < 0.1
