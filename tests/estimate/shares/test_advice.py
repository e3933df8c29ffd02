"""Each branch of the verdict's wording, on shares made for the purpose."""

from itertools import product
from typing import get_args

import numpy as np
import pytest

from orderlib.estimate.advice import Lead, advise
from orderlib.estimate.order_test import Ending, Kind
from orderlib.estimate.settings import CAUSES, EstimatorSettings
from orderlib.shares.left_out import Shares

NAN = float("nan")
LASTING = (0.3, 0.2, 0.1, 0.052)


def table(carbs):
    """(3, 4, 3) for age, which has no share; glucose, which has half that of carbs; and carbs."""
    return np.maximum(np.add.outer([0, -0.004, 0.004], np.outer(carbs, [NAN, 0.5, 1])), 0)


def verdict(
    level=(0.1, 0.019, 0, 0),
    spread=(0, 0, 0, 0),
    order=2,
    exact=False,
    ending=("fades", 3),
    causes=(),
    lead=None,
    **settings,
):
    states = ("age", "glucose", "carbs")
    shares = Shares(states, table(level), table(spread), np.ones((4, 3)), np.ones(3), (), 2700, True)
    chosen = EstimatorSettings(max_order=4, **settings)
    return advise(order, exact, causes, Ending(*ending, 10), shares, lead, chosen)


def test_it_says_what_to_use_then_what_is_lost_then_how_memory_ends():
    assert verdict(causes=("hour",)) == (
        "Use 2 steps, with the hour of day. Older steps would remove at most 1.9% of a forecast error "
        "(carbs; 95% interval 1.5% to 2.3%). Memory fades after that, without a clear end."
    )


def test_a_share_of_zero_names_no_variable_but_keeps_its_interval():
    assert verdict((0, 0, 0, 0), order=1).startswith(
        "Use 1 step. Older steps would not improve a forecast (95% interval: up to 0.4% of its error)."
    )


def test_every_cause_has_words():
    assert verdict(causes=CAUSES).startswith(
        "Use 2 steps, with each patient's own level, each patient's own dynamics, the hour of day, "
        "the weekday and the time since the start."
    )


@pytest.mark.parametrize(
    ("order", "exact", "ending", "words"),
    [
        (2, True, ("ends", 2), "Memory ends there: the Markov order is 2."),
        (4, True, ("ends", 4), "The Markov order is 4: steps that far back have a real effect, but hardly"),
        (1, True, ("ends", 1), "Memory was seen to end sooner: the Markov order is 1,"),
        (2, False, ("unsearched", 2), "The series are too short to tell whether memory ends after 2 steps."),
        (2, False, ("few rows", 2), "There are too few steps to tell whether memory ends there."),
        (None, False, ("outlasts", 7), "Some memory remains at lag 7, so no order was reached."),
        (2, False, ("ends", 2), "No memory was found past lag 2, but its end is not certain."),
        (2, False, ("unclear", 2), "No memory was found past lag 2, but its end is not certain."),
        (2, False, ("unclear", 3), "Memory fades after that, without a clear end."),
        (
            1,
            False,
            ("fades", 3),
            "order is 1: that holds most of the memory, but not quite enough. Memory fades",
        ),
        (3, False, ("fades", 3), "The estimated order is 3: steps that far back have a small effect. Memory"),
    ],
)
def test_how_memory_ends(order, exact, ending, words):
    text = verdict(order=order, exact=exact, ending=ending)
    assert text.startswith("Use 2 steps.") and words in text


def test_only_an_exact_order_is_called_the_markov_order():
    for kind, order, level in product(get_args(Kind), (None, 1, 2, 3), [(0.1, 0, 0, 0), LASTING, [NAN] * 4]):
        assert "Markov order" not in verdict(level, order=order, ending=(kind, 3))


@pytest.mark.parametrize(("order", "words"), [(3, "gives order 3."), (None, "gives no order.")])
def test_the_plugins_answer_is_called_the_published_formulas(order, words):
    assert verdict(order=order, method="plugin").endswith(f"The published formula {words}")


@pytest.mark.parametrize(
    ("spread", "order", "cure"),
    [
        ((0.1, 0.08, 0, 0), 2, "use 3 steps"),
        ((0.1, 0.08, 0, 0), 4, "use 4 steps"),
        ((0.1, 0.08, 0.05, 0.03), None, "use as many steps as you can"),
    ],
)
def test_memory_in_the_spread_is_said_with_its_cure(spread, order, cure):
    words = f"how widely carbs will vary (8.0% of that error): if risk matters, {cure}."
    assert words in verdict(spread=spread, order=order)


@pytest.mark.parametrize("spread", [(0.1, 0.02, 0, 0), [NAN] * 4])
def test_a_spread_that_is_tolerated_or_unknown_is_not_mentioned(spread):
    assert verdict(spread=spread) == verdict()


def test_where_nothing_suffices_it_names_the_memory_and_the_settings_to_try():
    assert verdict(LASTING, order=None, causes=("hour",), lead=Lead("bolus", 9, "glucose")) == (
        "No history of up to 4 steps is enough, even with the hour of day. Older steps would still remove "
        "5.2% of a forecast error (carbs). The strongest memory left is of bolus at lag 9, which informs "
        "glucose. Try max_order = 9 or a longer step, or accept the loss with tolerance = 0.06."
    )
    assert verdict(LASTING, order=None, tolerance=0.06).startswith("Use 4 steps.")


@pytest.mark.parametrize("lead", [None, Lead("bolus", 4, "glucose")])
def test_without_a_link_past_k_it_tries_two_steps_more(lead):
    text = verdict(LASTING, lead=lead)
    assert "Try max_order = 6 " in text and "strongest memory" not in text


def test_fixed_causes_bring_the_advice_to_try_all():
    assert 'With given = "auto"' in verdict(LASTING, given=[]) and "auto" not in verdict(LASTING)


def test_short_series_are_not_told_to_raise_max_order():
    text = verdict((0.3, 0.2, NAN, NAN))
    assert text.startswith("No history of up to 2 steps is enough.") and "max_order" not in text
    assert text.endswith("use all their history, at least 3 steps.")


@pytest.mark.parametrize(("order", "steps"), [(None, "1 step"), (3, "3 steps")])
def test_without_any_share_the_order_is_a_lower_bound(order, steps):
    assert verdict([NAN] * 4, order=order).startswith(f"Use at least {steps}. There are too few steps")
