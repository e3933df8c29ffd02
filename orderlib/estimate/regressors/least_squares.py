"""A ridge regression that keeps, for each target, only the groups of terms that help it."""

import numpy as np
from scipy.linalg.lapack import dtrtri

#: Small enough to leave an exactly linear target no residual, large enough for collinear terms.
PENALTY = 1e-3
#: A block is dropped unless it explains this many times what noise would.
SHRINKAGE = 1.5
_ROWS_PER_TERM = 3


def centre_groups(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Take each group's mean off its rows, in place. `starts` holds the first row of each group."""
    for own in np.split(values, starts[1:]):
        own -= np.add.reduce(own) / len(own)
    return values


class BlockRidge:
    """Least squares with an intercept per group, on blocks of terms that are orthogonalised in turn.

    One factorisation serves every target. Each block's coefficients are multiplied by the James–Stein
    factor max(0, 1 − SHRINKAGE · terms · σ² / explained sum of squares). Where rows are few, the last
    blocks are left out.
    """

    def __init__(self, terms: np.ndarray, widths: list[int], starts: np.ndarray) -> None:
        affordable = int(np.sum(np.cumsum(widths) * _ROWS_PER_TERM <= len(terms)))
        self._widths = np.array(widths[: max(1, affordable)])
        self._terms, self._starts = terms[:, : self._widths.sum()].T, starts
        sums = np.array([np.add.reduce(own) for own in np.split(self._terms.T, starts[1:])]).T
        gram = self._terms @ self._terms.T - (sums / np.diff(starts, append=len(terms))) @ sums.T
        gram[np.diag_indices_from(gram)] += PENALTY
        self._whiten = dtrtri(np.linalg.cholesky(gram), lower=1)[0]

    def residuals(self, targets: np.ndarray) -> np.ndarray:
        terms, rows = self._terms.shape
        left = centre_groups(np.array(targets, dtype=float, order="F"), self._starts)
        scores = self._whiten @ np.dot(self._terms, left)
        explained = np.add.reduceat(scores**2, np.cumsum(self._widths) - self._widths, axis=0)
        unexplained = np.maximum(np.einsum("ij,ij->j", left, left) - explained.sum(axis=0), 0.0)
        noise = SHRINKAGE * self._widths[:, None] * unexplained / max(rows - terms, 1)
        keep = np.maximum(explained - noise, 0.0) / np.maximum(explained, 1e-300)
        coefficients = self._whiten.T @ (scores * np.repeat(keep, self._widths, axis=0))
        left -= (coefficients.T @ self._terms).T
        return centre_groups(left, self._starts)
