"""Least squares on a set of terms that can grow, for targets that are known on different rows.

Tables have a row per term or target and a column per step.
"""

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

#: A regression needs this many rows beyond its terms to be judged.
LEAST_ROWS = 30
#: BLAS copies both factors of a matrix product. Up to so many rows, a product for each row is quicker.
_FEW_ROWS = 4
#: Whitening needs double precision. It takes so many steps at a time, to spare a copy of the whole table.
_STEPS_AT_ONCE = 4096


class Basis:
    """An orthonormal basis of the terms added so far."""

    def __init__(self, terms: np.ndarray) -> None:
        self.vectors = np.empty((0, terms.shape[1]), dtype=np.float32)
        #: The first vectors as combinations of `terms`.
        self.loadings = self.add(terms)

    def __len__(self) -> int:
        return len(self.vectors)

    def add(self, terms: np.ndarray) -> np.ndarray:
        """Add what is new in the terms. Returns the new vectors' weights on those new parts."""
        norms = np.sqrt(np.maximum(squares(terms), 1e-30))
        new = (terms / norms[:, None]).astype(np.float32, order="C", copy=False)
        self._project_out(new)
        blocks = np.array_split(new, new.shape[1] // _STEPS_AT_ONCE + 1, axis=1)
        gram = np.zeros((len(new), len(new)))
        for exact in (block.astype(float) for block in blocks):
            gram += np.dot(exact, exact.T)
        whiten = _whitener(gram)
        for block in blocks:
            block[: len(whiten)] = np.dot(whiten, block.astype(float))
        new = new[: len(whiten)]
        if np.abs(whiten).max(initial=0) > 30:  # Whitening has magnified the projection's rounding.
            self._project_out(new)
        self.vectors = np.vstack([self.vectors, new]) if len(self) else new
        return whiten / norms

    def _project_out(self, terms: np.ndarray) -> None:
        if len(self):
            terms -= _product(_product(terms, self.vectors.T), self.vectors)

    def residuals(self, targets: np.ndarray, known: np.ndarray, iterations: int = 25) -> np.ndarray:
        """What the terms leave of each target on its `known` rows, and 0 on the others."""
        return self.solve(targets, known, iterations)[0]

    def solve(
        self, targets: np.ndarray, known: np.ndarray, iterations: int = 25
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the coefficients of the vectors.

        On part of the rows the basis is still nearly orthogonal, so conjugate gradients need few steps, and
        serve all targets at once however their rows differ.
        """
        mask = known.astype(np.float32)
        residuals = targets.astype(np.float32, copy=False) * mask
        gradient = direction = _product(residuals, self.vectors.T)
        if known.all():
            return residuals - _product(gradient, self.vectors), gradient
        coefficients, size = np.zeros_like(gradient), squares(gradient)
        for left in reversed(range(iterations)):
            change = _product(direction, self.vectors)
            change *= mask
            length = (size / np.maximum(squares(change), 1e-20))[:, None]
            coefficients += length * direction
            change *= length
            residuals -= change
            if not left:
                break
            gradient = _product(residuals, self.vectors.T)
            size, before = squares(gradient), size
            # What is left to gain is less than one term gains from noise.
            if np.all(size * residuals.shape[1] <= 0.5 * squares(residuals) + 1e-6):
                break
            direction = gradient + (size / np.maximum(before, 1e-20))[:, None] * direction
        return residuals, coefficients


def _product(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    return (
        np.array([np.dot(row, table) for row in rows]) if 1 < len(rows) <= _FEW_ROWS else np.dot(rows, table)
    )


def _whitener(gram: np.ndarray, least: float = 1e-8) -> np.ndarray:
    """Combinations of the terms that are orthonormal, and span all but what has a square below `least`."""
    if gram.diagonal().max(initial=0.0) <= least:
        return np.zeros((0, len(gram)))
    factor, order, rank, _ = dpstrf(gram, tol=least, lower=1)
    whiten = np.zeros((rank, len(gram)))
    whiten[:, order[:rank] - 1] = dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]
    return whiten


def squares(table: np.ndarray) -> np.ndarray:
    """Each row's sum of squares."""
    return np.einsum("ij,ij->i", table, table)


def scores(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The z of each pair of rows' sum of products, with the larger of its robust and its plain variance.

    The robust one alone is far too small for rare events that happen never to coincide.
    """
    plain = np.outer(squares(first), squares(second)) / first.shape[1]
    robust = np.dot(first * first, (second * second).T)
    return np.dot(first, second.T) / np.sqrt(np.maximum(robust, plain) + 1e-20)
