"""From a Γ table to the order and its warnings, on tables made for the purpose."""

import estimator_twins as twin
import numpy as np
import polars as pl
import pytest

from orderlib.estimate.order_test import Ending
from orderlib.estimate.result import Findings, decide
from orderlib.estimate.rule import apply_rule
from orderlib.estimate.settings import EstimatorSettings
from orderlib.shares.left_out import Shares

NOISE = 0.002
COLUMNS = ["split", "k", "q", "b", "gamma", "noise", "held_out"]


def decided(rows, ending, doubts=(), left_out=(), p_value=1.0, **settings):
    """`left_out` lists the shares at k = 1, 2, ..., each ± 0.005; all later ones are 0."""
    level = np.maximum(np.add.outer([0, -0.005, 0.005], [*left_out, *[0.0] * 6][:6]), 0)[..., None]
    shares = Shares(("pulse",), level, 0 * level, np.ones((6, 1)), np.ones(1), (), 2700, True)
    table = pl.DataFrame(rows, COLUMNS, orient="row")
    findings = Findings(
        table=table,
        ending=ending,
        shares=shares,
        plain_shares=shares,
        p_values=np.full(6, p_value),
        plain_p_value=p_value,
        given=(),
        patients=6,
        steps=2700,
        doubts=doubts,
    )
    return decide(findings, EstimatorSettings(splits=table["split"].n_unique(), **settings))


def judged(*splits, kind="ends", **options):
    """Each split lists Γ̂ of one cell for k = 1, 2, ...; all other cells are 0."""
    rows = [
        (number, k, q, b, [*gammas, *[0.0] * 6][k - 1] * (b == 1 and q == 0), NOISE, 1350)
        for number, gammas in enumerate(splits)
        for k in range(1, 7)
        for q in range(2)
        for b in range(1, 3)
    ]
    return decided(rows, Ending(kind, len(splits[0]) + 1, 12), **options)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("ridge", ["set", "chosen", "fades"])
def test_the_rule_equals_its_twin(ridge, seed):
    rng = np.random.default_rng(seed)
    pi = rng.random(6) * 0.2 * (rng.random(6) < 0.6) * (seed > 0)
    tau, eta, factor, a = rng.uniform([0.1, 1, 0.01, 0.5], [0.9, 4, 1, 2])
    settings = EstimatorSettings(
        tau=tau, eta=eta, ridge=factor if ridge == "set" else "auto", ridge_exponent=a
    )
    ruling = apply_rule(pi, 1000, settings, ends=ridge != "fades")
    factor = {"set": factor, "chosen": twin.chosen_factor(pi, 1000, eta, a), "fades": 0.1}[ridge]
    omega, k_hat = twin.rule(pi.tolist(), 1000, tau, eta, factor, a)
    assert ruling.omega == pytest.approx(omega) and ruling.k_hat == k_hat
    assert ruling.factor == pytest.approx(factor)
    assert ruling.ridge == pytest.approx(twin.ridge(pi, 1000, eta, factor, a))


@pytest.mark.parametrize("splits", [3, 4, 5])
def test_pi_equals_its_twin_over_splits(splits):
    rng = np.random.default_rng(splits)
    rows = [
        (split, k + 1, q, b + 1, rng.normal(0.03, 0.03), rng.uniform(0.01, 0.05), 1350)
        for split, k, q, b in np.ndindex(splits, 6, 2, 2)
    ]
    result = decided(rows, Ending("outlasts", 8, 12))
    assert result.pi.any() and result.pi == pytest.approx(twin.pi(result.gamma, 6))
    assert result.split_pi[2] == pytest.approx(twin.pi(result.gamma.filter(split=2), 6))


@pytest.mark.parametrize(
    ("gammas", "kind", "order", "warning"),
    [
        ([], "ends", 1, None),
        ([0.05], "ends", 2, None),
        ([0.5, 0.003], "ends", 3, None),
        ([0.05] * 5, "ends", 6, None),
        ([0.05] * 6, "outlasts", None, "outlasts K = 6"),
        ([0.05] + [0.012] * 5, "outlasts", None, "outlasts K = 6"),
        ([0.05, 0.012], "fades", 2, "Weaker memory is detectable up to lag 3"),
        ([0.005, 0.004], "fades", 3, "fades without a clear end"),
        ([0.0022], "unclear", 2, "no clear end"),
        ([0.05], "unsearched", 2, "to search past lag 2"),
        ([], "few rows", 1, "so few usable steps"),
    ],
)
def test_order_exactness_and_warning(gammas, kind, order, warning):
    result = judged(gammas, kind=kind)
    assert (result.order, result.exact) == (order, warning is None)
    assert any(warning in text for text in result.warnings) if warning else not result.warnings


def test_faint_memory_is_a_note_and_no_warning_but_not_exact():
    result = judged([0.1, 0.004, 0.003], kind="fades")
    assert (result.order, result.exact, result.detectable_lag, result.warnings) == (2, False, 4, ())
    assert "up to lag 4" in result.notes[0] and "4.0%" in result.notes[0]


def test_a_doubt_in_the_data_keeps_an_order_from_being_exact():
    result = judged([0.05], doubts=("A doubt.",))
    assert (result.order, result.exact, result.warnings) == (2, False, ("A doubt.",))


@pytest.mark.parametrize(
    ("left_out", "order", "ends"),
    [
        ([0.01], 1, (1, 1)),
        ([0.018], 1, (1, 2)),
        ([0.1, 0.022, 0.018], 3, (2, 4)),
        ([0.1] * 6, None, (None, None)),
    ],
)
def test_the_sufficient_order_and_its_range_follow_the_shares_and_their_intervals(left_out, order, ends):
    result = judged([0.05] * len(left_out), kind="fades", left_out=left_out)
    assert (result.sufficient_order, result.sufficient_range) == (order, ends)


@pytest.mark.parametrize(
    ("p_value", "share", "markov"), [(0.5, 0.0, "yes"), (0.5, 0.018, "unknown"), (1e-5, 0.0, "no")]
)
def test_markov_is_yes_only_if_the_test_passes_and_the_whole_interval_is_tolerated(p_value, share, markov):
    assert judged([], left_out=[share], p_value=p_value).markov == markov


def test_a_ridge_that_keeps_omega_above_tau_is_blamed_and_memory_is_not():
    result = judged([0.05], left_out=[0.1], ridge=1e9)
    assert (result.order, result.exact, result.sufficient_order) == (None, False, 2)
    assert result.omega.min() > result.settings.tau
    assert result.warnings == ("No Ω falls below τ. Raise tau, or lower ridge.",)
    assert result.decide(ridge="auto").order == 2


def test_splits_are_pooled_by_the_median():
    result = judged([0.05], [0.04], [0.06], [0.05, 0.05], [])
    assert (result.order, result.split_orders, result.agreement) == (2, (2, 2, 2, 3, 1), 3)
    assert result.pi[0] == pytest.approx(0.05 - NOISE)


def test_an_order_that_most_splits_do_not_give_is_not_exact():
    result = judged([0.05], [], [], [0.05, 0.05], [0.05, 0.05])
    assert (result.order, result.agreement, result.exact) == (2, 1, False)
    assert "Only 1 of 5 splits agree" in result.warnings[0]


def test_deciding_again_changes_only_the_decision():
    result = judged([0.05, 0.015])
    again = result.decide(ridge=0.1)
    assert (result.order, again.order, again.decide(tau=0.9).order) == (3, 2, 3)
    assert again.pi.tolist() == result.pi.tolist() and again.decide(tau=0.4).settings.ridge == 0.1
