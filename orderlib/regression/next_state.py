"""Computes the next state's residuals given a window, as features of their characteristic function.

A state's residual e has the phase θ = arctan(e / scale). Of exp(iθ), the sine rises with e and so carries
dependence in the mean, and the cosine falls with its size and so carries dependence in the spread.
"""

from dataclasses import dataclass

import numpy as np

from orderlib.regression.history import Factor, Term
from orderlib.regression.least_squares import LEAST_ROWS, squares
from orderlib.regression.window import WORTH_MORE, Window

#: The scale of a phase, in mean absolute residuals: two standard deviations of a normal one.
PHASE_SCALE = 2.5
#: A cell with this t clearly informs a state.
CLEAR_T = 3.5
#: A conditional correlation below this counts as none, however much data there are.
LEAST_CORRELATION = 0.03
#: Without noise, a residual is all the regression's own error, which older steps can often reduce. So a
#: state is determined once its residual is under a share of its change from step to step: the first share
#: where its law looks linear, the second where it is nonlinear and cannot be fitted as closely.
_DETERMINED_LINEAR, _DETERMINED_NONLINEAR = 0.01, 0.08


@dataclass(frozen=True, eq=False)
class NextState:
    """Tables have a column for each row of the window."""

    features: np.ndarray  #: residuals of the features that can be tested, and 0 where they are unknown
    owners: np.ndarray  #: each feature's state
    of_spread: np.ndarray  #: whether a feature is a cosine
    known: np.ndarray  #: (p, rows) whether the state and every cell that it depends on are known
    determined: np.ndarray  #: (p,) whether the window leaves nothing to explain
    mean_terms: list[list[Term]]  #: for each state, the linear and nonlinear terms that clearly inform it
    spread_terms: list[list[Term]]
    unmet: list[tuple[int, str]]  #: a state, and a variable that it depends on but that is too seldom known


def phases(residuals: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sin θ and cos θ."""
    size = np.abs(residuals).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    z = residuals / (PHASE_SCALE * size + 1e-30).astype(np.float32)[:, None]
    cosine = 1 / np.sqrt(1 + z * z)
    return z * cosine, cosine


def predict_next_state(window: Window) -> NextState:
    history, rows = window.history, window.rows
    states = np.arange(history.panel.p)
    present = [Factor(j, 0) for j in states.tolist()]
    values = history.values(present, rows)
    known = history.known(present, rows) & window.own_past[states]

    residuals, mean_terms = window.select(values, known, states)
    continuous = np.array([not history.columns[j].is_discrete for j in states])
    sizes = phases(residuals, known)[1] * continuous[:, None]
    spread_terms = (
        [[] for _ in states] if window.known.all() else window.select(sizes, known, states, triples=False)[1]
    )
    effects = np.abs([window.effects(values, known), window.effects(sizes, known)])
    known, unmet = _without_holes(
        window, known, effects.max(axis=0), [*map(list.__add__, mean_terms, spread_terms)]
    )
    for terms, t in zip((mean_terms, spread_terms), effects, strict=True):
        for j, i in np.argwhere(t > CLEAR_T).tolist():
            terms[j].append(Term((window.cells[i],)))
    residuals, determined = _fit_closely(window, values, known, mean_terms)

    tested = states[~determined & (known.sum(axis=1) >= len(window.basis) + LEAST_ROWS)]
    sine, cosine = phases(residuals, known)
    parts = [(sine[j] if continuous[j] else residuals[j], j, False) for j in tested]
    parts += [(cosine[j], j, True) for j in tested if continuous[j]]
    parts += [
        (history.factor(each, rows)[0], j, False) for j in tested for each in history.indicators(present[j])
    ]
    features = np.reshape([part[0] for part in parts], (len(parts), len(rows)))
    owners, of_spread = (
        np.array([part[1] for part in parts], dtype=int),
        np.array([part[2] for part in parts], dtype=bool),
    )
    features, asked = window.select(features, known[owners], owners, triples=False)
    for j, is_cosine, more in zip(owners, of_spread, asked, strict=True):
        (spread_terms if is_cosine else mean_terms)[j] += more
    variance = squares(features) / np.maximum(known[owners].sum(axis=1), 1)
    varies = variance > 1e-6
    features = features[varies] / np.sqrt(variance[varies], dtype=np.float32)[:, None]
    return NextState(
        features, owners[varies], of_spread[varies], known, determined, mean_terms, spread_terms, unmet
    )


def _without_holes(
    window: Window, known: np.ndarray, effects: np.ndarray, terms: list[list[Term]]
) -> tuple[np.ndarray, list[tuple[int, str]]]:
    """Keep the rows where each state's predictors are known. Elsewhere, older steps would act as proxies."""
    known, unmet = known.copy(), []
    holed = np.flatnonzero(~window.known.all(axis=1))
    for j, t in enumerate(effects[:, holed] if len(holed) else ()):
        count = max(np.count_nonzero(known[j]), 1)
        present = (window.known[holed] & known[j]).sum(axis=1) / count
        # Where a predictor is missing, older steps pick up the variance that it would explain.
        leak = t**2 / count * (1 - present) / np.maximum(present, 1e-9)
        nonlinear = {factor[:2] for term in terms[j] for factor in term.factors}
        needed = (t > CLEAR_T) & (leak > LEAST_CORRELATION**2) | [
            window.cells[i][:2] in nonlinear for i in holed
        ]
        for i in holed[needed]:
            narrower = known[j] & window.known[i]
            if narrower.sum() >= min(known[j].sum(), 2 * len(window.basis) + 4 * LEAST_ROWS):
                known[j] = narrower
            else:
                unmet.append((j, window.history.names[window.cells[i].source]))
    return known, unmet


def _fit_closely(
    window: Window, values: np.ndarray, known: np.ndarray, terms: list[list[Term]]
) -> tuple[np.ndarray, np.ndarray]:
    """Refit nonlinear states with costlier terms. Return the residuals and which states are deterministic."""
    history, p = window.history, len(values)
    linear, residuals = window.linear.residuals(values, known), window.basis.residuals(values, known)
    free = np.maximum(known.sum(axis=1) - np.array([[len(window.linear)], [len(window.basis)]]), 1)
    nonlinear = squares(residuals) / free[1] < (1 - 2 * WORTH_MORE) * squares(linear) / free[0]
    # Shrinking outliers makes a linear law nonlinear as well.
    rough = nonlinear | [column.winsorised for column in history.columns[:p]]
    change = squares((values - window.values[:p]) * known)
    enough = change * np.where(rough, _DETERMINED_NONLINEAR, _DETERMINED_LINEAR) ** 2
    for j in np.flatnonzero(nonlinear & (squares(residuals) > enough)):
        if found := window.pursue(linear[j], residuals[j], known[j]):
            terms[j] += found
            residuals = window.basis.residuals(residuals, known)
    return residuals, (known.sum(axis=1) >= len(window.basis) + LEAST_ROWS) & (squares(residuals) <= enough)
