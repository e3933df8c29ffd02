"""The diagnostics against slow, plain versions that refit one regression at a time."""

import numpy as np
import pytest

from orderlib.diagnostics import terms as constants
from orderlib.diagnostics.forecast import forecast_errors
from orderlib.diagnostics.memory import leave_out
from orderlib.diagnostics.sample import BLOCK, draw_samples, standard_error
from orderlib.diagnostics.terms import Design
from orderlib.estimate.panel import build_panel
from orderlib.estimate.regressors.trees import Trees

K, WIDTH = 2, 3


@pytest.fixture(scope="module")
def sample():
    """Four patients with gaps, under a model with a bend, a product and an old lag."""
    rng = np.random.default_rng(3)
    states, actions = rng.normal(size=(4, 260, 2)), rng.integers(0, 2, size=(4, 260))
    for t in range(2, 260):
        states[:, t, 0] += 0.8 * (2 * actions[:, t - 1] - 1) * states[:, t - 2, 1]
        states[:, t, 1] += 1.5 * np.abs(np.tanh(states[:, t - 1, 0])) + np.arange(4)
    states[:, 100] = np.nan
    return draw_samples(build_panel(states, actions), K, seed=0)[0]


def centred(sample, values):
    result = np.array(values, dtype=float)
    patients = sample.panel.patient[sample.ends]
    for patient in set(patients):
        result[patients == patient] -= result[patients == patient].mean(axis=0)
    return result


def column(sample, number):
    lag, variable = number // WIDTH + 1, number % WIDTH
    return sample.panel.x[sample.ends - lag, variable]


def term(sample, family, number):
    """Its values, and the columns that it is made of."""
    values = column(sample, number)
    if family < constants.KNOTS:
        low, high = np.quantile(sorted(set(values)), [0.05, 0.95])
        return centred(sample, abs(values - low - (high - low) * family / (constants.KNOTS - 1))), {number}
    partner = family - constants.KNOTS
    return centred(sample, values.clip(-4, 4) * column(sample, partner).clip(-4, 4)), {number, partner}


def regress(sample, y, fit, columns, terms=(), stepwise=False):
    """The forecast in all rows, by least squares with the penalties as extra rows."""
    linear = [centred(sample, column(sample, number)) for number in columns]
    x = np.column_stack(linear + [term(sample, *each)[0] for each in terms])
    penalty = np.sqrt([constants.LINEAR_PENALTY] * len(linear) + [constants.TERM_PENALTY] * len(terms))
    known, wanted, rows = np.vstack([x[fit], np.diag(penalty)]), np.r_[y[fit], 0 * penalty], len(y[fit])

    def solve(chosen):
        return np.linalg.lstsq(known[:, chosen], wanted)[0]

    def loss(chosen):
        return np.sum((wanted - known[:, chosen] @ solve(chosen)) ** 2)

    chosen = [] if stepwise else list(range(x.shape[1]))
    while larger := [[*chosen, new] for new in range(x.shape[1]) if new not in chosen]:
        best = min(larger, key=loss)
        if loss(best) >= loss(chosen) * (1 - np.log(rows) / rows):
            break
        chosen = best
    return x[:, chosen] @ solve(chosen)


def screen(sample, y, fit, columns):
    left = (y - regress(sample, y, fit, columns))[fit]
    scores = {}
    for family in range(constants.KNOTS + WIDTH):
        for number in columns:
            values = term(sample, family, number)[0]
            new = (values - regress(sample, values, fit, columns))[fit]
            if new.var() >= constants.LEAST_VARIANCE and number >= family - constants.KNOTS:
                scores[family, number] = abs(new @ left) / np.sqrt(new**2 @ left**2)
    passed = {each for each, score in scores.items() if score > constants.LEAST_SCORE}
    bent = {number for family, number in passed if family < constants.KNOTS}
    return passed | {(family, number) for family in range(constants.KNOTS) for number in bent}


def plain_se(values):
    sums = [sum(values[start : start + BLOCK] - values.mean()) for start in range(0, len(values), BLOCK)]
    return np.sqrt(len(sums) * np.var(sums, ddof=1)) / len(values)


def test_shares_equal_those_of_refitting_without_each_column(sample):
    fit, held = sample.halves
    columns = range(K * WIDTH)
    design, targets = Design(sample, sample.panel.x, K), centred(sample, sample.panel.x[sample.ends, :2])
    shares, errors = leave_out(design, targets, fit, held)
    for j, y in enumerate(targets.T):
        terms = screen(sample, y, fit, columns)
        assert terms
        assert terms == set(design.screen(targets, fit)[j])
        full = y - regress(sample, y, fit, columns, terms)
        assert errors[:, j] == pytest.approx(full, abs=1e-8)
        for number in columns:
            kept = [each for each in terms if number not in term(sample, *each)[1]]
            without = y - regress(sample, y, fit, [each for each in columns if each != number], kept)
            scale = np.mean(without[held] ** 2)
            assert shares.share[number, j] == pytest.approx(1 - np.mean(full[held] ** 2) / scale, abs=1e-8)
            assert shares.se[number, j] == pytest.approx(plain_se((without**2 - full**2)[held]) / scale)
            fitted = 1 - np.sum(full[fit] ** 2) / np.sum(without[fit] ** 2)
            assert shares.fitted[number, j] == pytest.approx(fitted, abs=1e-8)


def test_forecast_errors_equal_those_of_one_fit_at_a_time(sample):
    for j, forecast in enumerate(forecast_errors(sample)):
        y = centred(sample, sample.panel.x[sample.ends, j])
        losses = []
        for k in range(1, K + 1):
            columns = range(k * WIDTH)
            features = np.column_stack([column(sample, number) for number in columns])
            errors = np.zeros(len(y))
            for fit, held in (sample.halves, sample.halves[::-1]):
                left = y - regress(sample, y, fit, columns, stepwise=True)
                if terms := screen(sample, y, fit, columns):
                    move = regress(sample, left, fit, columns, terms, stepwise=True)
                    left = left - move.clip(min(move[fit]), max(move[fit]))
                errors[held] = left[held] - Trees(features[fit]).fit_predict(left[fit], features[held])
            losses.append((centred(sample, errors) * sample.panel.scale[j]) ** 2)
        rmse = np.sqrt(np.mean(losses, axis=1))
        assert forecast.error == pytest.approx(rmse, rel=1e-6)
        assert forecast.se == pytest.approx([plain_se(losses[0] - losses[1]) / sum(rmse), 0], rel=1e-4)


def test_the_standard_error_allows_for_correlated_neighbours():
    noise = np.random.default_rng(0).normal(size=(2000, 400))
    repeated = noise[:400].repeat(5, axis=0)
    assert standard_error(noise).mean() == pytest.approx(2000**-0.5, rel=0.03)
    assert standard_error(repeated).mean() == pytest.approx(400**-0.5, rel=0.03)
