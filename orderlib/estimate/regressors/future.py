"""The next state less all that a window predicts of it."""

from dataclasses import dataclass

import numpy as np

from orderlib.estimate.regressors.least_squares import same_rows, squares
from orderlib.estimate.regressors.regress import Regressor

#: A regression needs this many rows beyond its terms to be judged.
LEAST_ROWS = 30
#: A hole in another variable costs a row if that variable's effect has this t and this correlation.
PARENT_T, PARENT_CORRELATION = 3.5, 0.03
#: LightGBM follows the curved terms where those removed this share of the squared error.
CURVED = 0.02
#: Without noise, a residual is all the regressor's own error, which older steps can often reduce. So a
#: variable is determined once its residual is under a share of its change from step to step: the first
#: share where its law looks straight, the second where it is curved and cannot be fitted as closely.
DETERMINED_STRAIGHT, DETERMINED_CURVED = 0.01, 0.08


@dataclass(frozen=True, eq=False)
class Future:
    """A row per state variable and a column per row of the window."""

    left: np.ndarray  #: the residuals, and 0 where they are unknown
    known: np.ndarray  #: whether the variable and every cell that it depends on are known
    free: np.ndarray  #: (p,) the residuals' degrees of freedom
    bent: np.ndarray  #: (p,) the squared error that more than straight terms removed, over that which is left
    determined: np.ndarray  #: (p,) whether the window leaves nothing to explain
    unmet: np.ndarray  #: (p, cells) what the variable depends on, but is too seldom known to be required


def predict_future(regressor: Regressor, boost: bool = True) -> Future:
    window = regressor.window
    steps, p = window.steps, window.steps.panel.p
    values = window.at(steps.x[:p], 0)
    known = window.at(steps.known[:p], 0) & window.own_past_known()[:p]
    left, used = regressor.bend(values, known)
    unmet = np.zeros(used.shape, dtype=bool)
    if not window.known.all():
        used |= regressor.bend(np.abs(left), known)[1] | _straight_parents(
            regressor, [values, np.abs(left)], known
        )
        for j, cell in zip(*np.nonzero(used & ~window.known.all(axis=1)), strict=True):
            narrower = known[j] & window.known[cell]
            unmet[j, cell] = narrower.sum() < min(known[j].sum(), 2 * len(regressor.span) + 4 * LEAST_ROWS)
            known[j] = known[j] if unmet[j, cell] else narrower
        left = regressor.bend(values, known)[0]

    change = squares((values - window.values[:p]) * known)
    plain = regressor.given.residuals(values, known)[0]
    before = squares(plain)
    curved = squares(left) < (1 - CURVED) * before
    # Shrinking outliers bends a straight law as well.
    tamed = np.array([column.tamed for column in steps.columns[:p]])
    enough = change * np.where(curved | tamed, DETERMINED_CURVED, DETERMINED_STRAIGHT) ** 2
    for j in np.flatnonzero(curved & (squares(left) > enough)):
        left[j] = regressor.mix(values[j], known[j])
    if "level" in window.given and curved.any():
        # A patient's level is the mean of what the law leaves, so that of its curved part tells of it too.
        regressor.span.add(window.running_means((plain - left)[curved], known[curved]))
        left = regressor.bend(values, known)[0]
    smooth = (2 * squares(left) < before) & (squares(left) > enough)
    if smooth.any():
        regressor.add_bumps(left[smooth], known[smooth], enough[smooth])
        left = regressor.left(left, known)
    for j in np.flatnonzero(boost & curved & (squares(left) > enough)):
        left[j] = regressor.boost(left[j], known[j])
    left, free = regressor.span.residuals(left, known)
    determined = (free >= LEAST_ROWS) & (squares(left) <= enough)
    return Future(left, known, free, regressor.bent(values, left, known), determined, unmet)


def _straight_parents(regressor: Regressor, tables: list[np.ndarray], known: np.ndarray) -> np.ndarray:
    """(p, cells) the cells with holes whose straight effect on a row of any table is clear."""
    window = regressor.window
    terms = np.vstack([window.straight(), np.ones(len(window.rows))], dtype=float)
    found = np.zeros((len(known), len(window.cells)), dtype=bool)
    for members in same_rows(known):
        rows = known[members[0]]
        inside, count = terms[:, rows], int(rows.sum())
        if count < len(terms) + LEAST_ROWS:
            continue
        inverse = np.linalg.inv(np.dot(inside, inside.T) + 1e-6 * count * np.eye(len(terms)))
        holes = 1 - window.known[: window.plain, rows].mean(axis=1)
        for table in tables:
            targets = table[members][:, rows]
            slopes = targets @ inside.T @ inverse
            variance = squares(targets - slopes @ inside) / (count - len(terms)) + 1e-12
            t2 = (slopes**2 / inverse.diagonal() / variance[:, None])[:, : window.plain]
            # What the cell explains where it is known, it leaves to older steps where it is not.
            leak = t2 / count * holes / np.maximum(1 - holes, 1e-9)
            found[members, : window.plain] |= (t2 > PARENT_T**2) & (leak > PARENT_CORRELATION**2)
    return found
