"""Text and categorical types as users pass them, and text that is a mistake."""

from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from orderlib import InputError
from orderlib.panel.build import build_panel
from orderlib.panel.frames import split_frame

STATES = list(np.random.default_rng(0).standard_normal((2, 6, 1)))
WORDS = [["b", "a", None, "b", "c", "b"], ["c", "a", "a", "b", None, "b"]]
CODES = [0, 1, np.nan, 0, 2, 0, 2, 1, 1, 0, np.nan, 0]


def action_of(panel):
    return panel.x[:, 1] * panel.scale[1] + panel.centre[1]


def from_frame(frame, **options):
    return build_panel(*split_frame(frame, ("x", "a", None), "id", None).roles, **options)


def cut(words):
    return pd.cut([np.nan if word is None else ord(word) for word in words], [96, 97, 98, 99])


FORMS = [
    list,
    lambda words: np.array([word or "" for word in words]),
    lambda words: np.array([word or np.nan for word in words]),
    lambda words: np.array([word or np.nan for word in words], dtype=object),
    lambda words: pd.Series(words, dtype=object),
    lambda words: pd.Series(words, dtype="string"),
    lambda words: pd.Series(words, dtype="category"),
    lambda words: pd.Categorical([word and ord(word) for word in words]),
    cut,
    lambda words: pd.Series(cut(words)),
]


@pytest.mark.parametrize(
    "form",
    [
        *FORMS,
        lambda words: np.array([word or "" for word in words], dtype=bytes),
        pl.Series,
        lambda words: pl.Series(words, dtype=pl.Categorical),
        lambda words: pl.DataFrame({"a": pl.Series(words, dtype=pl.Enum([*"cba"]))}),
    ],
)
def test_every_form_of_text_gets_one_coding_across_patients(form):
    panel = build_panel(STATES, [form(words) for words in WORDS])
    assert panel.categories == panel.action_names
    np.testing.assert_allclose(action_of(panel), CODES, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_so_does_a_column_of_one_frame(form):
    frame = pd.DataFrame({"x": np.ravel(STATES), "a": form(WORDS[0] + WORDS[1]), "id": np.repeat([1, 2], 6)})
    panel = from_frame(frame)
    assert panel.categories == ("a",)
    np.testing.assert_allclose(action_of(panel), CODES, atol=1e-12)


@pytest.mark.parametrize(
    "cells", [["1.5", "2", "", "4"], [1.5, 2, pd.NA, 4], pd.Categorical([1.5, 2, None, 4], ordered=True)]
)
def test_numbers_stay_numbers(cells):
    panel = build_panel([STATES[0][:4]], [cells])
    assert panel.categories == ()
    np.testing.assert_allclose(action_of(panel), [1.5, 2, np.nan, 4])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            [1, 2, 1, 2, 1, 2, 1, 2, "ERR", 1, 2, 1],
            r"actions\[1\], column a, .* row 2 holds 'ERR', among numbers",
        ),
        (["1,5", "2,5"] * 6, "a number written as text"),
        (["2031-03-14", "2031-03-15"] * 6, "a date or a time"),
        (["08:00", "09:00"] * 6, "a date or a time"),
        (["ann"] * 6 + ["bea"] * 6, "looks like an id"),
    ],
)
def test_text_that_looks_like_a_mistake_must_be_declared(cells, message):
    frame = pd.DataFrame({"x": np.ravel(STATES), "a": cells, "id": np.repeat([1, 2], 6)})
    with pytest.raises(InputError, match=f"{message}.*categories='a'"):
        from_frame(frame)
    assert from_frame(frame, categories="a").categories == ("a",)


@pytest.mark.parametrize("choice", [1, -1, np.int64(1), [1], "state 2", ("state 2",)])
def test_a_variable_is_chosen_by_name_or_position(choice):
    states = np.random.default_rng(0).integers(0, 3, (2, 9, 2))
    assert build_panel(states, categories=choice).categories == ("state 2",)
    assert build_panel(states, carry=choice).context_names == ("state 2", "age of state 2")


@pytest.mark.parametrize(
    ("times", "clock"),
    [
        ([datetime(2031, 3, 16, 23, 30), datetime(2031, 3, 17, 0, 30)], [[23.5, 7], [0.5, 1]]),
        ([date(2031, 3, 16), date(2031, 3, 17)], [[0, 7], [0, 1]]),
        ([time(8), time(9)], [[8, 0], [9, 0]]),
        ([timedelta(hours=1), timedelta(hours=2)], None),
        ([1, 2], None),
    ],
)
def test_only_real_times_give_a_clock(times, clock):
    found = split_frame(pl.DataFrame({"x": [1, 2], "t": times}), ("x",), None, "t").clock
    assert (found and found[0].tolist()) == clock


def test_a_gap_keeps_its_length():
    found = split_frame(pl.DataFrame({"x": [1, 2, 3, 4], "t": [0, 1, 2, 6]}), ("x",), None, "t")
    assert found.roles[0][0]["x"].to_list() == [1, 2, 3, None, None, None, 4]
