"""A ridge regression that keeps, for each target, only the groups of terms that help it."""

import numpy as np
from scipy.linalg.lapack import dtrtri

#: Small enough to leave an exactly linear target no residual, large enough for collinear terms.
PENALTY = 1e-3
#: A block is dropped unless it explains this many times what noise would.
SHRINKAGE = 1.5
_ROWS_PER_TERM = 3


class BlockRidge:
    """Least squares on blocks of centred terms, orthogonalised in turn and shrunk block by block.

    One factorisation serves every target. Each block's coefficients are multiplied by the James–Stein
    factor max(0, 1 − SHRINKAGE · terms · σ² / explained sum of squares).
    """

    def __init__(self, design: np.ndarray, widths: list[int]) -> None:
        ends = np.cumsum(widths)
        self._widths = np.array(widths[: max(1, int(np.sum(ends * _ROWS_PER_TERM <= len(design))))])
        self._starts = np.cumsum(self._widths) - self._widths
        self._design = design[:, : self._widths.sum()]
        gram = self._design.T @ self._design
        gram[np.diag_indices_from(gram)] += PENALTY
        self._whiten = dtrtri(np.linalg.cholesky(gram), lower=1)[0]

    def fit(self, targets: np.ndarray) -> np.ndarray:
        """Coefficients of the leading terms of the design, one column per target."""
        rows, terms = self._design.shape
        scores = self._whiten @ (self._design.T @ targets)
        explained = np.add.reduceat(scores**2, self._starts, axis=0)
        left = np.einsum("ij,ij->j", targets, targets) - explained.sum(axis=0)
        noise = SHRINKAGE * self._widths[:, None] * np.maximum(left, 0.0) / max(rows - terms, 1)
        keep = np.maximum(explained - noise, 0.0) / np.maximum(explained, 1e-300)
        return self._whiten.T @ (scores * np.repeat(keep, self._widths, axis=0))
