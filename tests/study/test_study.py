import math
from collections import Counter

import numpy as np
import polars as pl
import pytest

from orderlib import InputError, estimate_order
from orderlib.panel.build import build_panel
from orderlib.simulate import simulate
from orderlib.simulate.models import COHORTS, HELD_OUT, MODELS, PITFALLS
from orderlib.study.batches import PAPER, plan_study
from orderlib.study.outputs import write_study
from orderlib.study.replicate import SCHEMA, run_batch
from orderlib.study.scoring import Answer, is_right, score
from orderlib.study.summary import as_markdown, interval, mean_omega, summarise


def replications(*outcomes, exact=None):
    cell = ("model1-p3", 6, 450, "debiased")
    rows = [
        (*cell, seed, 2, order, exact and exact[seed], [], order == 2, warned, "Ω", [0.1 * seed] * 6, 1.0)
        for seed, (order, warned) in enumerate(outcomes)
    ]
    rows = [(*row, row[9], 2, row[6], row[6] == 2, None, None) for row in rows]
    return pl.DataFrame(rows, schema=SCHEMA, orient="row")


def test_the_summary_by_hand():
    table = replications((2, False), (2, False), (1, False), (3, True), (None, True))
    row = summarise(table).row(0, named=True)
    assert (row["right"], row["wrong_unwarned"], row["not_reached"], row["published"]) == (
        0.4,
        0.2,
        0.2,
        0.98,
    )
    assert (row["sufficient_right"], row["refused"]) == (0.4, 0)
    assert (row["mean"], row["mse"]) == (15 / 5, (1 + 1 + 25) / 5)
    assert [row[name] for name in ("≤-2", "-1", "0", "+1", "+2", "≥+3")] == [0, 0.2, 0.4, 0.2, 0, 0.2]
    assert mean_omega(table)["omega"][0].to_list() == pytest.approx([0.2] * 6)


def test_the_shares_exact_and_wrong_with_exact():
    outcomes = [(2, False), (2, False), (1, False), (3, True)]
    summary = summarise(replications(*outcomes, exact=[True, True, True, False]))
    assert summary.select("right", "exact", "wrong_exact").row(0) == (0.5, 0.75, 0.25)
    assert "| 0.750 | 0.250        | 0.980 |" in as_markdown(summary)
    assert summarise(replications(*outcomes)).select("exact", "wrong_exact").row(0) == (None, None)


@pytest.mark.parametrize(
    ("model", "order", "exact", "given", "right"),
    [
        ("lag3", 3, False, (), True),
        ("lag3", 2, False, (), False),
        ("lag3", None, False, (), False),
        ("sensor-noise", None, False, (), True),
        ("sensor-noise", 4, False, (), True),
        ("sensor-noise", 4, True, ("level",), False),
        ("sensor-noise", 4, None, (), False),
        ("regime-change", 1, True, ("level", "trend"), True),
        ("regime-change", 1, True, ("level",), False),
        ("tiger", None, False, (), True),
        ("tiger", 1, True, ("level",), True),
        ("tiger", 5, False, (), False),
        ("too-long", None, False, (), True),
        ("too-long", 1, False, ("level",), False),
    ],
)
def test_what_counts_as_right(model, order, exact, given, right):
    assert is_right(model, 6, order, exact, given) is right


@pytest.mark.parametrize(
    ("model", "answer", "right", "sufficient_right"),
    [
        ("sign-in-range", Answer(2, True, (), 2), True, True),
        ("sign-in-range", Answer(2, True, (), 1), False, False),
        ("skewed-labs", Answer(1, True, (), 4), False, False),
        ("zhou-arch", Answer(3, True, (), 1), True, True),
        ("zhou-arch", Answer(3, True, (), 3), False, False),
        ("zhou-arch", Answer(3), True, None),
        ("small-trial", Answer(1, True, ("level",), 1), True, True),
        ("small-trial", Answer(1, True, (), 1), False, True),
        ("time-in-state", Answer(1, True, ("duration",), 1, "no"), True, True),
        ("time-in-state", Answer(1, True, ("duration",), 1, "unknown"), False, True),
        ("bursty-visits", Answer(1, True, ("spacing", "dynamics"), 1), False, True),
        ("very-wide", Answer(None, False, (), 2), True, True),
        ("very-wide", Answer(exact=False, text="Too many variables.", refused=True), True, False),
        ("very-wide", Answer(exact=False, text="The step is too short.", refused=True), False, False),
        ("too-long", Answer(None, False), True, True),
        ("too-long", Answer(exact=False, text="Too many variables.", refused=True), False, False),
        ("decaying", Answer(3, True, (), 2), True, None),
    ],
)
def test_what_each_model_demands(model, answer, right, sufficient_right):
    found = score(model, 2700, 6, answer)
    assert (found["right"], found["sufficient_right"]) == (right, sufficient_right)


def test_a_refusal_is_a_miss(tmp_path):
    batches = plan_study("quick", 0, ["too-long"], ["2x5"], replications=1)
    summary = write_study(pl.concat(map(run_batch, batches)), tmp_path)
    assert summary.select("right", "refused", "sufficient_right").rows() == [(0, 1, 0), (0, 1, None)]


def test_a_replication_passes_the_spacing_on(monkeypatch):
    passed = []

    def build(*arrays, spacing):
        passed.append(spacing)
        return build_panel(*arrays, spacing=spacing)

    monkeypatch.setattr("orderlib.study.replicate.build_panel", build)
    run_batch(plan_study("quick", 0, ["bursty-visits"], methods=["bic"], replications=1)[0])
    assert np.array_equal(passed[0], simulate("bursty-visits").spacing, equal_nan=True)


def test_the_accuracy_preset_covers_every_model():
    runs = Counter((b.model, b.patients) for b in plan_study("accuracy", 0) for _ in b.seeds)
    assert {runs[name, patients] for name in PAPER for patients in (6, 12, 18)} == {100}
    for name, model in MODELS.items():
        if name in PITFALLS:
            assert runs[name, model.patients] == (3 if name == "very-wide" else 20)
            continue
        assert runs[name, model.patients] == (20 if name in HELD_OUT else 100)
        assert runs[name, 10 * model.patients] == (0 if model.order != 1 else 10 if name == "wide" else 30)
    assert (len(COHORTS), len(HELD_OUT)) == (15, 14)


def test_a_given_size_is_not_scaled():
    assert {(b.patients, b.steps) for b in plan_study("accuracy", 0, ["noise"], ["5x90"])} == {(5, 90)}


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
@pytest.mark.parametrize("model", ["lag1", "own-baseline"])
def test_a_replication_records_exact_and_given(model):
    data = simulate(model)
    result = estimate_order(data.states, data.actions)
    batches = plan_study("quick", 0, [model], replications=1)
    found = pl.concat(map(run_batch, batches)).select("method", "exact", "given").rows()
    assert found == [("debiased", result.exact, list(result.given)), ("bic", None, [])]


@pytest.mark.parametrize(("share", "n"), [(1.0, 200), (0.4, 5), (0.0, 20)])
def test_the_interval_is_wilsons(share, n):
    z = 1.959964
    reach = z * math.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    expected = [(share + z**2 / (2 * n) + sign * reach) / (1 + z**2 / n) for sign in (-1, 1)]
    assert interval(share, n) == pytest.approx(expected, abs=1e-6)


def test_more_replications_keep_the_finished_batches():
    few, many = (plan_study("quick", 7, ["lag3"], methods=["debiased"], replications=n) for n in (20, 45))
    assert many[: len(few)] == few
    assert [seed for batch in many for seed in batch.seeds] == list(range(7, 52))


def test_overlapping_blocks_run_each_replication_once():
    cells = [(b.patients, seed) for b in plan_study("accuracy", 0, ["noise"]) for seed in b.seeds]
    assert len(cells) == len(set(cells))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["lag4"]}, "no model 'lag4'"),
        ({"methods": ["aic"]}, "no method 'aic'"),
        ({"sizes": ["6by450"]}, "such as 6x450"),
        ({"replications": 0}, "1 or more"),
    ],
)
def test_a_bad_design_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan_study("quick", 0, **options)


def test_a_small_study_writes_its_files(tmp_path):
    batches = plan_study("quick", 0, ["too-long"], ["4x300"], replications=1)
    summary = write_study(pl.concat(map(run_batch, batches)), tmp_path)
    assert summary.filter(method="debiased").select("truth", "right").row(0) == (None, 1.0)
    assert "| too-long | 4 × 300 | debiased | > K" in (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert (tmp_path / "mean_omega.png").read_bytes().startswith(b"\x89PNG")
