"""What is remembered: which past variable, at which lag, informs which next state.

Each cell of the window is left out with every term that it enters, and the regression is solved again.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.regressors.future import LEAST_ROWS
from orderlib.estimate.regressors.least_squares import same_rows, squares
from orderlib.estimate.regressors.regress import FALSE_TERM, Regressor

Kind = Literal["level", "spread"]

#: Smaller shares are of no use to a reader, however many rows make them detectable.
LEAST_SHARE: dict[Kind, float] = {"level": 0.001, "spread": 0.005}
_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Memory:
    """Lag 1 is the step just before the target, so order k covers lags 1…k."""

    source: int  #: the column of X
    lag: int
    target: int
    kind: Kind
    share: float  #: of the squared error that there would be without it
    noise: float


def find_memories(
    regressor: Regressor, targets: np.ndarray, known: np.ndarray, owner: np.ndarray, kind: Kind
) -> list[Memory]:
    """The cells whose share stands above noise. `owner` gives the state of each row of `targets`."""
    window, step = regressor.window, -(-targets.shape[1] // _MOST_ROWS)
    cells = window.k * len(window.steps.columns)
    parts = [window.straight(), window.summaries(), np.ones((1, len(window.rows)))]
    enters = np.eye(sum(map(len, parts)), cells, dtype=bool)
    for curve in regressor.curved:
        parts.append(curve.terms)
        enters = np.vstack([enters, np.tile(np.isin(np.arange(cells), curve.cells), (len(curve.terms), 1))])
    table = np.vstack([part[:, ::step] for part in parts], dtype=float)
    groups = [np.flatnonzero(column) for column in enters.T]
    threshold = chdtri(enters.sum(axis=0), FALSE_TERM / (cells * (owner.max() + 1)))

    gains, errors, free = np.zeros((len(targets), cells)), np.zeros(len(targets)), np.zeros(len(targets))
    for members in same_rows(known):
        on = known[members[0], ::step]
        x, y = (
            table if on.all() else table.compress(on, axis=1),
            targets[members, ::step].compress(on, axis=1),
        )
        if x.shape[1] < len(x) + LEAST_ROWS:
            continue
        gram = np.dot(x, x.T)
        inverse = np.linalg.inv(gram + np.diag(1e-9 * gram.diagonal() + 1e-6))
        slopes = y @ x.T @ inverse
        errors[members], free[members] = squares(y - slopes @ x), x.shape[1] - len(x)
        for cell, g in enumerate(groups):
            gains[members, cell] = np.sum(
                slopes[:, g] * np.linalg.solve(inverse[np.ix_(g, g)], slopes[:, g].T).T, axis=1
            )

    found = []
    for j in np.unique(owner[(errors > 0) & (free > 0)]).tolist():
        gain, error, rows = gains[owner == j].sum(axis=0), errors[owner == j].sum(), free[owner == j].max()
        share = (gain - error * enters.sum(axis=0) / rows) / (gain + error)
        noise = np.maximum((threshold - enters.sum(axis=0)) / (threshold + rows), LEAST_SHARE[kind])
        for cell in np.flatnonzero(share > noise).tolist():
            older, source = divmod(cell, len(window.steps.columns))
            found.append(Memory(source, older + 1, j, kind, float(share[cell]), float(noise[cell])))
    return found
