"""Small and awkward inputs are refused, or give a result whose fields do not contradict each other."""

import numpy as np
import pytest

from orderlib import InputError, estimate_order
from orderlib.estimate.cells import SIGNIFICANCE

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning", "error::RuntimeWarning")

SIZES = [
    (1, 2),
    (1, 36),
    (1, 60),
    (1, 700),
    (2, 25),
    (3, 90),
    (6, 150),
    (25, 4),
    (30, 12),
    (200, 2),
    (250, 3),
    (150, 8),
]


def awkward(seed):
    """The arguments of one call."""
    rng = np.random.default_rng(seed)
    (patients, steps), p = SIZES[seed % len(SIZES)], rng.integers(1, 4)
    states, actions = rng.normal(size=(patients, steps, p)), rng.integers(2, size=(patients, steps)) * 1.0
    lag, slope = rng.integers(1, 4), rng.choice([0, 0.3, 0.7, 1])
    for t in range(lag, steps):
        states[:, t] += slope * states[:, t - lag] + 0.5 * actions[:, t - 1, None]
    options = {
        "max_order": int(rng.choice([1, 2, 4])),
        "reach": int(rng.choice([0, 1, 3])),
        "splits": int(rng.choice([1, 2, 3])),
        "seed": seed,
    }
    own_levels, category, flat, copied, holes, plugin, fixed = rng.random(7) < [
        0.2,
        0.3,
        0.25,
        0.15,
        0.4,
        0.15,
        0.2,
    ]
    if own_levels:
        states += 2 * rng.normal(size=(patients, 1, p))
    if category:
        states[..., 0], options["categories"] = np.floor(states[..., 0] / 2) % rng.choice([2, 3, 12]), [0]
    if flat:
        states[:, steps // 3 :, -1] = states[:, [steps // 3], -1]
    if copied and p > 1:
        states[:, 1:, 1] = states[:, :-1, 0]
    if holes:
        states[rng.random(states.shape) < rng.choice([0.05, 0.3, 0.9], p)] = np.nan
        actions[rng.random(actions.shape) < 0.05] = np.nan
    if plugin:
        options |= {"method": "plugin", "directions": 2}
    elif fixed:
        options["given"] = [str(rng.choice(["level", "dynamics", "trend", "duration"]))]
    return {"states": states, "actions": actions if rng.random() < 0.7 else None, **options}


def contradictions(result):
    k, (low, high) = result.sufficient_order or np.inf, (each or np.inf for each in result.sufficient_range)
    share, least, most = np.nan_to_num(result.shares.level)
    rules = {
        "An exact order is a number.": not result.exact or result.order is not None,
        "An exact order suffices.": not result.exact or np.isnan(result.left_out).all() or k <= result.order,
        "The range holds the sufficient order.": low <= k <= high,
        "Markov records need one step.": result.markov != "yes" or result.plain_order == 1,
        "With no adjustment, the plain order suffices.": result.given
        or result.plain_order == result.sufficient_order,
        "An interval holds its share.": np.all(
            (least >= 0) & (least <= share) & (share <= most) & (most <= 1)
        ),
        "The curves are finite.": np.isfinite([result.pi, result.omega]).all(),
        "The summary holds the verdict.": result.verdict.split()[0] in result.summary(),
    }
    if result.settings.method != "plugin":
        rules["Π is positive where a p-value rejects."] = np.array_equal(
            result.p_values < SIGNIFICANCE, result.pi > 0
        )
        rules["Markov records have order 1."] = result.markov != "yes" or result.given or result.order == 1
    return [rule for rule, holds in rules.items() if not holds]


#: On these, adjustments leave no row to test, or the window has no room for another term.
TIGHT = (193, 291, 474)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 120 and seed not in TIGHT))
        for seed in range(920)
    ],
)
def test_a_call_is_refused_or_consistent(seed):
    try:
        result = estimate_order(**awkward(seed))
    except InputError as refusal:
        assert str(refusal).endswith(".") and ": ." not in str(refusal)
    else:
        assert contradictions(result) == []


def test_adjustments_that_leave_too_few_rows_are_refused():
    with pytest.raises(InputError, match="given trend"):
        estimate_order(np.random.default_rng(0).normal(size=(1, 36, 1)), given=["trend"])
