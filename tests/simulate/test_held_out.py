"""A regression that knows a held-out model's terms sees its last lag plainly, and nothing older.

The estimator is never run here: these models must not tune it.
"""

from dataclasses import dataclass

import numpy as np
import pytest

from orderlib.simulate import MODELS, simulate
from orderlib.simulate.held_out import DRUG_EFFECTS, STAGE_MEANS
from orderlib.simulate.models import HELD_OUT


@dataclass
class Past:
    """Lagged columns (N, T) of what a user would see, with NaN before a series begins."""

    states: np.ndarray
    actions: np.ndarray

    def s(self, lag, variable=0):
        return shift(self.states[:, :, variable], lag)

    def a(self, lag):
        return shift(self.actions, lag)


def shift(values, lag):
    return np.pad(values, ((0, 0), (lag, 0)), constant_values=np.nan)[:, : values.shape[1]]


def look_up(table, codes):
    return np.where(np.isnan(codes), np.nan, table[np.nan_to_num(codes).astype(int)])


#: For each model: a target, the term of the last lag, and the target's other terms.
ORACLES = {
    "holes_and_heavy_tails": lambda x: (x.s(0), np.tanh(x.s(2, 2)), np.tanh(x.s(1)), x.s(1, 2), x.a(1)),
    "sparse_lab_and_delayed_action": lambda x: (x.s(0), x.a(5), x.s(1)),
    "short_and_static": lambda x: (x.s(0), np.cos(x.s(2)), x.s(1), x.s(1, 2), x.s(1) * x.s(1, 2), x.a(1)),
    "own_dynamics_and_delayed_action": lambda x: (x.s(0), x.a(4) / (0.5 + x.a(4)), x.s(1)),
    "own_dynamics_and_holes": lambda x: (x.s(0), x.s(1), x.a(1)),
    "wide_and_faint_lag": lambda x: (x.s(0, 3), x.s(4, 17), x.s(3, 17), x.s(1, 3), x.s(1, 2), x.a(1)),
    "sticky_and_codes": lambda x: (x.s(0, 1), look_up(STAGE_MEANS, x.s(1)), x.s(1, 1)),
    "codes_and_delayed_action": lambda x: (x.s(0), look_up(DRUG_EFFECTS, x.a(3)), x.s(1)),
    "variance_and_holes": lambda x: (abs(x.s(0) - 0.4 * x.s(1) + 0.3 * x.a(1)), np.tanh(x.s(3) ** 2 / 2)),
    "noiseless_and_short": lambda x: (x.s(0), np.sin(x.s(2)), x.s(1), x.a(1)),
    "wide_and_static": lambda x: (x.s(0), np.tanh(x.s(1) - 0.5 * x.s(1, 15)), x.s(1, 16), x.a(1)),
    "sparse_lab_and_own_level": lambda x: (x.s(0), x.s(1), x.a(1)),
    "sticky_and_faint_lag": lambda x: (x.s(0, 1), x.s(5, 1), x.s(4, 1), x.s(1, 1), x.s(1), x.a(1)),
    "own_level_and_heavy_tails": lambda x: (x.s(0), np.tanh(x.s(3)), x.s(1), x.a(1)),
}


def residuals(y, term, others, per_patient):
    """What `others` leave of y and of the term, on the complete rows."""
    table = np.dstack([y, term, *others, np.ones_like(y)])
    parts = []
    for rows in table if per_patient else [np.vstack(table)]:
        rows = rows[~np.isnan(rows).any(axis=1)]
        parts.append(rows[:, :2] - rows[:, 2:] @ np.linalg.lstsq(rows[:, 2:], rows[:, :2])[0])
    return np.vstack(parts).T


@pytest.mark.parametrize("name", HELD_OUT)
def test_the_last_lag_is_plain(name):
    model = MODELS[name]
    for seed in range(1000, 1020):
        data = simulate(name, seed=seed)
        past = Past(data.states, data.actions)
        y, last, *others = ORACLES[model.draw.__name__](past)
        e, f = residuals(y, last, others, per_patient=bool(model.given))
        assert abs(e @ f) / np.linalg.norm(e * f) >= 8


@pytest.mark.parametrize("name", HELD_OUT)
def test_the_oracle_reaches_back_as_far_as_the_order_and_leaves_nothing(name):
    model = MODELS[name]
    data = simulate(name, 20, 2000)
    y, last, *others = ORACLES[model.draw.__name__](Past(data.states, data.actions))
    unknown = np.isnan(np.dstack([y, last, *others])).any(axis=2).all(axis=0)
    assert unknown[: model.order].all() and not unknown[model.order]
    for column in (y, last, data.actions):
        older = shift(column, 1 if column is last else model.order + 1)
        e, f = residuals(y, older, [last, *others], per_patient=bool(model.given))
        assert abs(e @ f) / np.linalg.norm(e * f) < 4 or e.std() < 1e-9


def test_they_have_the_sizes_of_cohorts_and_the_orders_one_to_five():
    models = [MODELS[name] for name in HELD_OUT]
    assert all(5000 <= model.patients * model.steps <= 15_000 for model in models)
    assert {model.order for model in models} == {1, 2, 3, 4, 5}
