"""A window's regression carried on through the older steps, with losses that allow for fitting."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.regressors.future import LEAST_ROWS
from orderlib.estimate.regressors.least_squares import Span, squares
from orderlib.estimate.regressors.regress import FALSE_TERM, Regressor

#: Older terms enter untested while each has this many rows: their noise then stays well under 1%.
ROWS_PER_OLDER_TERM = 50
_MOST_STATES_UNTESTED = 6


@dataclass(frozen=True, eq=False)
class Older:
    """Features of the steps before a window, less their regression on it, the nearest first."""

    table: np.ndarray
    lag: np.ndarray
    variable: np.ndarray
    is_curve: np.ndarray


def older_steps(regressor: Regressor, horizon: int, curved: bool, of_spread: bool) -> Older:
    window, steps = regressor.window, regressor.window.steps
    parts = [
        (column.curves[:1] if of_spread else column.value[None], j, False)
        for j, column in enumerate(steps.columns)
    ]
    if curved:
        parts += [
            (column.value[None] if of_spread else column.curves[:4], j, True)
            for j, column in enumerate(steps.columns)
        ]
    features = np.vstack([table for table, _, _ in parts])
    sizes = [len(table) for table, _, _ in parts]
    variable, is_curve = (np.repeat([part[i] for part in parts], sizes) for i in (1, 2))
    lags = [lag for lag in range(window.k + 1, horizon + 1) if window.count(lag) > LEAST_ROWS]
    table = np.zeros((len(lags), len(features), len(window.rows)), dtype=np.float32)
    for i, lag in enumerate(lags):
        known = window.at(steps.known, lag) & window.own_past_known()[:, : window.count(lag)]
        table[i, :, : window.count(lag)] = regressor.left(window.at(features, lag), known[variable])
    every = (np.tile(each, len(lags)) for each in (variable, is_curve))
    return Older(table.reshape(-1, len(window.rows)), np.repeat(lags, len(features)), *every)


def _leverage(span: Span, known: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each row's pull on its own fit. It is exact where all rows are known, and in proportion elsewhere."""
    pull = np.einsum("ij,ij->j", span.basis, span.basis) * known
    return pull * (used / np.maximum(pull.sum(axis=1), 1e-12)).astype(np.float32)[:, None]


def _fair(left: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Squared residuals, raised by what the fit has gained from seeing each row."""
    return left * left / (1 - np.minimum(leverage, 0.9))


def row_losses(span: Span, targets: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's loss, and the number of terms behind each target."""
    left, free = span.residuals(targets, known)
    used = known.sum(axis=1) - free
    return _fair(left, _leverage(span, known, used)), used


class Extension:
    """A window's regression, carried on through the older steps one lag at a time."""

    def __init__(
        self, span: Span, older: Older, targets: np.ndarray, known: np.ndarray, owner: np.ndarray, p: int
    ):
        self._start, free = span.residuals(targets, known)
        self._used = known.sum(axis=1) - free
        self._leverage = _leverage(span, known, self._used)
        self._steps = []
        sums, norms = self._start @ older.table.T, squares(older.table) + 1e-30
        for left, on, j, own_sums in zip(self._start, known, owner, sums, strict=True):
            chosen = _choose(
                older, own_sums**2 / norms / (np.dot(left, left) + 1e-30) * len(left), on.sum(), j, p
            )
            terms = older.table[chosen] * on
            gram = (terms @ terms.T).astype(float)
            gram += np.diag(1e-5 * gram.diagonal() + 1e-6 * len(left))
            basis = np.linalg.inv(np.linalg.cholesky(gram)).astype(np.float32) @ terms
            self._steps.append((older.lag[chosen], basis, basis @ left))
        self.left = np.array(
            [left - slopes @ basis for left, (_, basis, slopes) in zip(self._start, self._steps, strict=True)]
        )

    def losses(self, lag: float) -> tuple[np.ndarray, np.ndarray]:
        """As `row_losses`, with the steps up to `lag`."""
        left, leverage, used = self._start.copy(), self._leverage.copy(), self._used.copy()
        for i, (lags, basis, slopes) in enumerate(self._steps):
            count = np.searchsorted(lags, lag, side="right")
            left[i] -= slopes[:count] @ basis[:count]
            leverage[i] += np.einsum("ij,ij->j", basis[:count], basis[:count])
            used[i] += count
        return _fair(left, leverage), used


def _choose(older: Older, scores: np.ndarray, rows: int, own: int, p: int) -> np.ndarray:
    """All that stands out; then the variable's own lags, the actions' and the others', as rows afford."""
    priority = np.select([older.is_curve, older.variable == own, older.variable >= p], [3, 0, 1], 2)
    room = rows // ROWS_PER_OLDER_TERM
    chosen = scores > chdtri(1, FALSE_TERM / (p * max(len(scores), 1)))
    chosen[np.flatnonzero(priority == 0)[:room]] = True
    for most in (1, 2):
        if np.count_nonzero(priority <= most) <= room and (most == 1 or p <= _MOST_STATES_UNTESTED):
            chosen |= priority <= most
    return np.flatnonzero(chosen)
