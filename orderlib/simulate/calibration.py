"""Tunes a law's last term on a pilot cohort, so that its lag removes a known share of the error."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orderlib.simulate.laws import (
    BURN_IN,
    MAX_ORDER,
    SHAPES,
    UNBOUNDED,
    Law,
    feeds_back,
    product,
    randomness,
    run_law,
)

_PILOT_PATIENTS, _PILOT_STEPS = 600, 20
#: The oracle's estimate must lie in this range, which leaves room for its error within 5% to 15%.
_ACCEPTED = (0.06, 0.14)


def calibrated(law: Law, rng: np.random.Generator) -> Law | None:
    """The law with a last weight that gives a share in range; None if no stable weight does."""
    wanted = rng.uniform(*_ACCEPTED)
    intercepts, shocks = randomness(law, rng, _PILOT_PATIENTS, _PILOT_STEPS)
    for _ in range(4):
        state = law.states[law.target]
        feedback = sum(abs(term.weight) for term in state.terms if feeds_back(term, law.states))
        if abs(state.terms[-1].weight) > 4 or (state.kind in UNBOUNDED and feedback > 0.95):
            return None
        share = _last_share(law, run_law(law, intercepts, shocks), intercepts)
        if _ACCEPTED[0] <= share <= _ACCEPTED[1] and abs(share - wanted) < 0.02:
            return replace(law, share=share)
        if share < 1e-4:
            return None
        # The odds of the share grow about as the square of the weight.
        weight = state.terms[-1].weight * math.sqrt(wanted / (1 - wanted) * (1 - share) / share)
        state = replace(state, terms=(*state.terms[:-1], replace(state.terms[-1], weight=round(weight, 2))))
        law = replace(law, states=(*law.states[: law.target], state, *law.states[law.target + 1 :]))
    return None


def _last_share(law: Law, scores: np.ndarray, intercepts: np.ndarray) -> float:
    """The share of the target's error that the last lag removes, by a regression that knows the law.

    Without the last lag, a forecast lacks only the oldest factors of the last term. They are regressed on
    the later steps, on the traces that they left in them, and on nonlinear functions of those fits.
    """

    def read(variable: int, lag: int) -> np.ndarray:
        return scores[variable, MAX_ORDER + BURN_IN - lag : scores.shape[1] - lag].ravel()

    state, order = law.states[law.target], law.order
    last, levels = state.terms[-1], np.tile(intercepts, _PILOT_STEPS)
    oldest = [factor for factor in last.factors if factor.lag == order]
    columns = [np.ones(levels.shape[1]), *(row for row in levels if row.any())]
    columns += [read(variable, lag) for variable in range(len(scores)) for lag in range(1, order)]
    for child, each in enumerate(law.states):
        for term in each.terms:
            for factor in term.factors:
                back = order - factor.lag
                if back and factor.variable in [old.variable for old in oldest]:
                    seen = [replace(f, lag=f.lag + back) for f in term.factors if f.lag < factor.lag]
                    columns += [read(child, back) * product(seen, read)] if seen else []
    guesses = [_fitted(columns, read(factor.variable, order)) for factor in oldest]
    columns += [shape(guess) for guess in guesses for shape in SHAPES.values()]
    columns.append(math.prod(_fitted(columns, factor.value(read)) for factor in oldest))
    unseen = np.asarray(product(oldest, read))
    known = last.weight * product([factor for factor in last.factors if factor.lag < order], read)
    predictor = state.predictor(read, levels[law.target])
    mean, noise = state.moments(predictor, read)
    lost = mean - state.moments(predictor - known * (unseen - _fitted(columns, unseen)), read)[0]
    removed = np.var(lost - _fitted(columns, lost))
    return float(removed / (removed + np.mean(noise)))


def _fitted(columns: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray:
    x = np.array(columns)
    return np.linalg.solve(x @ x.T + 1e-6 * np.eye(len(x)), x @ y) @ x
