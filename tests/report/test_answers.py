"""The verdict's sentences and the result's fields never disagree."""

import re

import numpy as np
import pytest

from orderlib import estimate_order
from orderlib.phrases import counted, percent
from orderlib.record.answers import by_bearing

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


def random_result(seed):
    rng = np.random.default_rng(seed)
    patients, steps = [(4, 40), (60, 12), (8, 300), (30, 60)][seed % 4]
    weights = rng.uniform(-0.24, 0.24, 4) * (rng.random(4) < 0.6) * 2 / np.arange(1, 5) ** 0.5 / 1.4
    series = rng.normal(size=(patients, steps + 20)) + rng.normal(size=(patients, 1)) * (seed % 3 == 0)
    for t in range(4, steps + 20):
        series[:, t] += series[:, t - 4 : t] @ weights[::-1]
    return estimate_order(series[:, 20:, None], max_order=int(rng.integers(1, 5)), seed=seed)


@pytest.mark.parametrize("seed", range(16))
def test_the_words_follow_the_fields(seed):
    fitted = random_result(seed)
    for result in (fitted.decide(tolerance=tolerance) for tolerance in (0.002, 0.02, 0.2)):
        advice, k = result.advice(), result.sufficient_order
        opening = {"yes": "are Markov", "no": "are not Markov", "unknown": "are too few"}[result.markov]
        assert result.verdict.startswith(f"The data {opening}")
        assert re.findall(r"Use (\d+) step", result.verdict) == ([str(k)] if k else [])
        assert "at most" not in result.verdict and "order is" not in result.verdict
        assert re.findall(r"order is (\d+)", advice.evidence) == ([str(result.order)] if result.order else [])
        assert ("seen to end" in advice.evidence) == result.exact
        assert ("Given the adjustments" in advice.evidence) == bool(result.given)
        if not k:
            continue
        assert ("may be above the tolerance" in advice.loss) == (
            result.left_out_high[k - 1, 0] > result.settings.tolerance
        )
        assert percent(result.left_out_high[k - 1, 0]) in advice.loss
        if result.given and result.plain_order:
            assert f"alone takes {counted(result.plain_order, 'step')}" in advice.use
        assert result.markov != "yes" or result.plain_order == 1


def test_warnings_that_could_change_the_answer_come_first():
    of_data = ["Dropped 3 values.", "Filled-in values fake memory."]
    found = by_bearing([*of_data, "Only 2 of 5 splits agree."], of_data)
    assert found == (["Filled-in values fake memory.", "Only 2 of 5 splits agree."], ["Dropped 3 values."])
