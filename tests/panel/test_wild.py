"""Mistyped values become holes and are named; heavy tails and runs of high values stay."""

import numpy as np
import polars as pl
import pytest

from orderlib import OrderWarning, estimate_order, read_cohort
from orderlib.panel.build import build_panel
from orderlib.panel.wild import wild_rows
from orderlib.record.pseudonyms import Pseudonyms

CLEAN = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 1.2, n),
    "sparse doses": lambda rng, n: (rng.random(n) < 0.05) * rng.lognormal(1, 1, n),
    "counts": lambda rng, n: rng.negative_binomial(0.3, 0.1, n).astype(float),
    "few values": lambda rng, n: rng.choice([0.0, 1, 5, 100], n, p=[0.7, 0.2, 0.095, 0.005]),
    "a patient at another level": lambda rng, n: rng.normal(size=n) + 1000 * (np.arange(n) < 10),
}


def temperatures(*shape):
    return (37 + 0.5 * np.random.default_rng(0).normal(size=shape)).round(1)


@pytest.mark.parametrize("size", [100, 1800])
@pytest.mark.parametrize("law", CLEAN)
def test_clean_data_seldom_have_a_wild_value(law, size):
    rng, series = np.random.default_rng(0), np.arange(size) // 10
    assert sum(len(wild_rows(CLEAN[law](rng, size), series)) > 0 for _ in range(100)) <= 6


@pytest.mark.parametrize("size", [100, 17_546])
@pytest.mark.parametrize("typo", [3.5, 9999])
@pytest.mark.parametrize("rows", [[0], [41, 42], list(range(3, 99, 8))])
def test_up_to_a_dozen_typos_are_found(size, typo, rows):
    values = temperatures(size)
    values[rows] = typo
    assert wild_rows(values, np.arange(size) // 20).tolist() == rows


def test_arrays_get_holes_and_a_warning_for_each_variable():
    states, actions, context = np.split(temperatures(10, 30, 5), [3, 4], axis=2)
    states[2, 7, 0] = states[2, 8, 1] = actions[3, 4] = context[9, 0] = 9999
    panel = build_panel(states, actions, context, categories=["state 2"], shift=1)
    assert np.isnan(panel.x[[67, 95], [0, 3]]).all()
    assert np.isnan(panel.context[270]).all()
    assert panel.scale[0] < 1
    expected = {"state 1": "series 2, row 7", "action 1": "series 3, row 4", "context 1": "series 9, row 0"}
    for warning, (name, place) in zip(panel.warnings, expected.items(), strict=True):
        assert warning.startswith(f"{name} has 1 wild value")
        assert place in warning
        assert "9999" not in warning
    assert states[2, 7, 0] == 9999
    assert not np.isnan(build_panel(states, keep_wild=True).x).any()


def test_a_cohort_names_and_counts_them_once_and_keeps_its_table(tmp_path):
    values = temperatures(4, 60)
    values[1, 4] = 3.5
    ids, hours = np.repeat(["anna", "bert", "cleo", "dirk"], 60), np.tile(np.arange(60), 4)
    pl.DataFrame({"patient": ids, "time": hours, "temp": values.ravel()}).write_csv(tmp_path / "a.csv")
    config = {"preset": "none", "time_format": "hours", "variables": {"temp": {"source": "temp"}}}
    with pytest.warns(OrderWarning, match="patient bert, step 5.*variables.temp.range"):
        loaded = read_cohort(tmp_path / "a.csv", config)
    assert [sum(each.dropped.values()) for each in loaded.summary.patients] == [0, 1, 0, 0]
    assert loaded.table["temp"].min() == 3.5
    assert "bert" not in str(Pseudonyms(b"key").cohort(loaded.summary, tmp_path / "a.csv"))

    panel = loaded.cohort.panel(loaded.settings)
    assert (panel.steps, panel.warnings) == (239, ())
    assert loaded.cohort.panel(loaded.settings, keep_wild=True).steps == 240
    with pytest.warns(OrderWarning):
        result = estimate_order(loaded, max_order=2, splits=1)
    assert sum("wild value" in text for text in result.warnings) == 1
