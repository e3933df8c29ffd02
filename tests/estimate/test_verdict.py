"""From a Γ table to the order and its warnings, on tables made for the purpose."""

import estimator_twins as twin
import numpy as np
import polars as pl
import pytest

from orderlib.estimate.pi import Evidence
from orderlib.estimate.result import from_table
from orderlib.estimate.rule import apply_rule
from orderlib.estimate.settings import EstimatorSettings

NOISE = 0.002


def table(*splits, refined=True):
    """Each split lists Γ̂ of the level direction for m = 1, 2, ...; all other cells are 0."""
    rows = [
        (number, 0, k, q, b, [*gammas, *[0.0] * 11][k + q - 1] * (b == 1), NOISE, refined, 1350)
        for number, gammas in enumerate(splits)
        for k in range(1, 7)
        for q in range(6)
        for b in range(1, 5)
    ]
    names = ["split", "shard", "k", "q", "b", "gamma", "noise", "refined", "held_out"]
    return pl.DataFrame(rows, names, orient="row")


def judged(*splits, steps=2700, **options):
    return from_table(table(*splits, **options), EstimatorSettings(), 6, steps)


@pytest.mark.parametrize("seed", range(20))
def test_the_rule_equals_its_twin(seed):
    rng = np.random.default_rng(seed)
    pi = rng.random(6) * 0.2 * (rng.random(6) < 0.6) * (seed > 0)
    tau, eta, factor, a = rng.uniform([0.1, 1, 0.01, 0.5], [0.9, 4, 1, 2])
    ruling = apply_rule(pi, 1000, EstimatorSettings(tau=tau, eta=eta, ridge=factor, ridge_exponent=a))
    omega, k_hat = twin.rule(pi.tolist(), 1000, tau, eta, factor, a)
    assert ruling.omega == pytest.approx(omega) and ruling.k_hat == k_hat


def test_the_tail_is_the_capped_sum_of_ratios():
    gammas = [0.05, 0.004, 0.001, -0.0005, 0.0015]
    evidence = Evidence.from_table(table(gammas), EstimatorSettings())
    assert evidence.tail(2) == pytest.approx(sum(min(gamma / NOISE, 1) for gamma in gammas[1:]) / 10**0.5)


@pytest.mark.parametrize(
    ("gammas", "order", "warning"),
    [
        ([], 1, None),
        ([0.05], 2, None),
        ([0, 0, 0, 0, 0.05], 6, None),
        ([0, 0, 0, 0, 0, 0.05], None, "outlasts K = 6"),
        ([0.05, 0, 0, 0, 0, 0, 0, 0, 0.05], None, "outlasts K = 6"),
        ([0.05, 0.015], 2, "Weaker memory is detectable up to lag 3"),
        ([0.008, 0.0019, 0.0019, 0.0019, 0.0019], 2, "fades without a clear end"),
        ([0.008] + [0.0015] * 10, None, "fades without a clear end"),
        ([0.0015] * 11, None, "fades without a clear end"),
        ([0.0022], 2, "barely passes"),
    ],
)
def test_order_and_warning(gammas, order, warning):
    result = judged(gammas)
    assert result.order == order
    assert any(warning in text for text in result.warnings) if warning else not result.warnings


def test_faint_memory_is_a_note_and_no_warning():
    result = judged([0.1, 0.004, 0.003])
    assert (result.order, result.detectable_lag, result.warnings) == (2, 4, ())
    assert "up to lag 4" in result.notes[0] and "4.0%" in result.notes[0]


def test_a_first_look_alone_is_no_memory():
    assert judged([0.05], refined=False).pi.tolist() == [0] * 6


def test_splits_are_pooled_by_the_median_and_disagreement_is_said():
    result = judged([0.05], [0.04], [0.06], [0.05, 0.05], [])
    assert (result.order, result.split_orders, result.agreement) == (2, (2, 2, 2, 3, 1), 3)
    assert result.pi[0] == pytest.approx(0.05 - NOISE)
    assert "Only 3 of 5 splits agree" in result.warnings[0]


def test_few_steps_make_the_order_a_lower_bound():
    assert "only 300 usable steps" in judged([], steps=300).warnings[0]


def test_deciding_again_changes_only_the_decision():
    result = judged([0.05, 0.015])
    again = result.decide(ridge=0.01)
    assert (result.order, again.order, result.decide(tau=0.9).order) == (2, 3, 3)
    assert again.pi.tolist() == result.pi.tolist() and again.decide(tau=0.4).settings.ridge == 0.01
