"""Least squares on a set of terms that can grow, for targets that are known on different rows.

Tables have a row per term or target and a column per step.
"""

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

#: A term adds nothing new if less than this share of its square is left beside the others.
_LEAST_NEW = 1e-9
#: Keeps a fit on few rows solvable, and is of the size of float32's rounding.
_PENALTY = 1e-5


class Span:
    """An orthonormal basis of the terms added so far, which begin with the constant."""

    def __init__(self, rows: int) -> None:
        self._exact = np.full((1, rows), rows**-0.5)
        self.basis = self._exact.astype(np.float32)

    def __len__(self) -> int:
        return len(self.basis)

    def add(self, terms: np.ndarray) -> None:
        new = terms.astype(float)
        new /= np.sqrt(np.maximum(np.einsum("ij,ij->i", new, new), 1e-300))[:, None]
        new -= np.dot(np.dot(new, self._exact.T), self._exact)
        gram = np.dot(new, new.T)
        if not len(new) or gram.diagonal().max() <= _LEAST_NEW:
            return
        factor, order, rank, _ = dpstrf(gram, tol=_LEAST_NEW, lower=1)
        new = np.dot(dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0], new[order[:rank] - 1])
        self._exact = np.vstack([self._exact, new])
        self.basis = np.vstack([self.basis, new.astype(np.float32)])

    def on(self, known: np.ndarray) -> "Fit":
        """The regression over the rows marked in `known`, which may stop short of the last rows."""
        return Fit(self.basis, known)


class Fit:
    """One factorisation, which serves every target that is known on the same rows."""

    def __init__(self, basis: np.ndarray, known: np.ndarray) -> None:
        self._basis, self._known = basis[:, : len(known)], None if known.all() else known
        self.rows = int(np.count_nonzero(known))
        identity = np.eye(len(basis))
        if 2 * self.rows < basis.shape[1]:
            inside = self._basis if self._known is None else self._basis[:, known]
            gram = np.dot(inside, inside.T).astype(float)
        else:
            outside = np.hstack([self._basis[:, ~known], basis[:, len(known) :]])
            gram = identity - np.dot(outside, outside.T)
        inverse = np.linalg.inv(gram + _PENALTY * identity)
        #: The rows that are left once the terms have taken theirs.
        self.free = self.rows - (len(basis) - _PENALTY * float(np.trace(inverse)))
        # The second term takes the penalty's bias off wherever the rows determine a coefficient.
        self._inverse = (inverse + _PENALTY * np.dot(inverse, inverse)).astype(np.float32)

    def residuals(self, targets: np.ndarray) -> np.ndarray:
        """What the terms leave of each target, and 0 in the other rows."""
        left = targets.astype(np.float32) if self._known is None else targets * self._known
        left -= left @ self._basis.T @ self._inverse @ self._basis
        if self._known is not None:
            left *= self._known
        return left


def residuals(span: Span, targets: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each target's residuals over its own row of `known`, and the degrees of freedom that they keep."""
    left, free = np.empty(targets.shape, dtype=np.float32), np.empty(len(targets))
    for members in same_rows(known):
        fit = span.on(known[members[0]])
        left[members], free[members] = fit.residuals(targets[members]), fit.free
    return left, free


def same_rows(known: np.ndarray) -> list[list[int]]:
    """The rows of `known` that are equal, in groups."""
    groups: dict[bytes, list[int]] = {}
    for i, packed in enumerate(np.packbits(known, axis=1)):
        groups.setdefault(packed.tobytes(), []).append(i)
    return list(groups.values())


def squares(table: np.ndarray) -> np.ndarray:
    """Each row's sum of squares."""
    return np.einsum("ij,ij->i", table, table)
