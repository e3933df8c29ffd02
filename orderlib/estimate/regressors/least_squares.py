"""Least squares on a set of terms that can grow, for targets that are known on different rows.

Tables have a row per term or target and a column per step.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri

#: A term adds nothing new if less than this share of its square is left beside the others.
_LEAST_NEW = 1e-8
#: Keeps a fit on few rows solvable, and is of the size of float32's rounding.
_PENALTY = 1e-5
_KEPT_VALUES = 10_000_000


class Span:
    """An orthonormal basis of the terms added so far, which begin with the constant."""

    def __init__(self, rows: int) -> None:
        self.basis = self._room = np.full((1, rows), rows**-0.5, dtype=np.float32)
        self._fits: dict[tuple[int, bytes], Fit] = {}

    def __len__(self) -> int:
        return len(self.basis)

    def add(self, terms: np.ndarray) -> None:
        """A copy made earlier keeps its own terms, and must not be added to."""
        new = terms.astype(np.float32)
        new /= np.sqrt(np.maximum(squares(new), 1e-30))[:, None]
        new -= new @ self.basis.T @ self.basis
        exact = new.astype(float)
        gram = np.dot(exact, exact.T)
        if not len(new) or gram.diagonal().max() <= _LEAST_NEW:
            return
        factor, order, rank, _ = dpstrf(gram, tol=_LEAST_NEW, lower=1)
        whiten = np.zeros((rank, len(new)))
        whiten[:, order[:rank] - 1] = dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]
        new = np.dot(whiten, exact).astype(np.float32)
        if factor[rank - 1, rank - 1] < 0.03:
            # Whitening has magnified the first projection's rounding.
            new -= new @ self.basis.T @ self.basis
        size = len(self) + rank
        if size > len(self._room):
            self._room = np.empty((2 * size, new.shape[1]), dtype=np.float32)
            self._room[: len(self)] = self.basis
        self._room[len(self) : size] = new
        self.basis, self._fits = self._room[:size], {}

    def on(self, known: np.ndarray) -> "Fit":
        """The regression over the rows marked in `known`, which may stop short of the last rows."""
        key = (len(known), np.packbits(known).tobytes())
        if key not in self._fits:
            if len(self._fits) * len(self) ** 2 > _KEPT_VALUES:
                self._fits.clear()
            self._fits[key] = Fit(self.basis[:, : len(known)], known, self._gram(known))
        return self._fits[key]

    def on_sample(self, rows: np.ndarray) -> "Fit":
        """The regression over these rows, for targets that hold them alone."""
        basis = self.basis.take(rows, axis=1)
        return Fit(basis, np.ones(len(rows), dtype=bool), np.dot(basis, basis.T))

    def _gram(self, known: np.ndarray) -> np.ndarray:
        """From the rows inside or from those outside, whichever are fewer."""
        head, tail = self.basis[:, : len(known)], self.basis[:, len(known) :]
        if 2 * np.count_nonzero(known) < self.basis.shape[1]:
            inside = head if known.all() else head.compress(known, axis=1)
            return inside @ inside.T
        outside = head.compress(~known, axis=1)
        return np.eye(len(self)) - outside @ outside.T - tail @ tail.T


class Fit:
    """One factorisation, which serves every target that is known on the same rows."""

    def __init__(self, basis: np.ndarray, known: np.ndarray, gram: np.ndarray) -> None:
        self._basis, self._known = basis, None if known.all() else known.copy()
        self.rows = int(np.count_nonzero(known))
        identity = np.eye(len(basis))
        root = dtrtri(dpotrf(gram + _PENALTY * identity, lower=1)[0], lower=1)[0].astype(np.float32)
        inverse = np.dot(root.T, root)
        #: The rows that are left once the terms have taken theirs.
        self.free = self.rows - (len(basis) - _PENALTY * float(np.trace(inverse)))
        self._inverse = inverse

    def residuals(self, targets: np.ndarray) -> np.ndarray:
        """What the terms leave of each target, and 0 in the other rows."""
        left = targets.astype(np.float32) if self._known is None else targets * self._known
        slopes = left @ self._basis.T @ self._inverse
        # The second term takes the penalty's bias off wherever the rows determine a slope.
        left -= (slopes + _PENALTY * slopes @ self._inverse) @ self._basis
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
