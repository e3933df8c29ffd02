"""Least squares on a set of terms that can grow, for targets that are known on different rows.

Tables have a row per term or target and a column per step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

#: A term adds nothing new if less than this share of its square is left beside the others.
_LEAST_NEW = 1e-8
#: On a part of the rows, a mix of terms counts as absent below this square, well above float32's rounding.
_LEAST_PRESENT = 1e-4
#: Gram matrices are kept up to this many values in all, and so many of the latest are tried as a start.
_KEPT_VALUES, _COMPARED = 10_000_000, 24


@dataclass(frozen=True, eq=False)
class Fit:
    """One factorisation, which serves every target that is known on the same rows."""

    gram: np.ndarray
    whiten: np.ndarray
    rows: int

    @property
    def free(self) -> int:
        """The rows that are left once the terms have taken theirs."""
        return self.rows - len(self.whiten)


class Span:
    """An orthonormal basis of the terms added so far, which begin with the constant."""

    def __init__(self, rows: int) -> None:
        self.basis = self._room = np.full((1, rows), rows**-0.5, dtype=np.float32)
        self._fits: dict[bytes, Fit] = {}

    def __len__(self) -> int:
        return len(self.basis)

    def frozen(self) -> "Span":
        """The terms so far, whatever is added here later."""
        other = Span(self.basis.shape[1])
        other.basis = other._room = self.basis
        return other

    def on_rows(self, rows: np.ndarray) -> "Span":
        """The same terms over these rows alone."""
        other = Span(len(rows))
        other.add(self.basis.take(rows, axis=1))
        return other

    def add(self, terms: np.ndarray) -> None:
        new = terms.astype(np.float32)
        new /= np.sqrt(np.maximum(squares(new), 1e-30))[:, None]
        new -= new @ self.basis.T @ self.basis
        exact = new.astype(float)
        whiten = _whitener(np.dot(exact, exact.T), _LEAST_NEW)
        if not len(whiten):
            return
        new = np.dot(whiten, exact).astype(np.float32)
        if np.abs(whiten).max() > 30:
            # Whitening has magnified the first projection's rounding.
            new -= new @ self.basis.T @ self.basis
        size = len(self) + len(new)
        if size > len(self._room):
            self._room = np.empty((2 * size, new.shape[1]), dtype=np.float32)
            self._room[: len(self)] = self.basis
        self._room[len(self) : size] = new
        self.basis = self._room[:size]

    def residuals(self, targets: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the terms leave of each target, with 0 where it is unknown; and its degrees of freedom.

        `known` has a row per target, or one for all. The tables may stop short of the last steps.
        """
        if not len(targets):
            return targets.astype(np.float32), np.empty(0)
        basis, whole = self.basis[:, : targets.shape[1]], known.all()
        left = targets.astype(np.float32) if whole else np.multiply(targets, known, dtype=np.float32)
        slopes, free = left @ basis.T, np.empty(len(targets))
        groups: Sequence = [slice(None)] if whole or len(known) == 1 else same_rows(known)
        for members in groups:
            fit = self._fit(known[0 if isinstance(members, slice) else members[0]])
            slopes[members], free[members] = slopes[members] @ fit.whiten.T @ fit.whiten, fit.free
        left -= slopes @ basis
        if not whole:
            left *= known
        return left, free

    def _fit(self, known: np.ndarray) -> Fit:
        mask = np.zeros(self.basis.shape[1], dtype=bool)
        mask[: len(known)] = known
        key = np.packbits(mask).tobytes()
        if key not in self._fits or len(self._fits[key].gram) < len(self):
            gram = self._gram(mask, key)
            if len(self._fits) * gram.size > _KEPT_VALUES:
                del self._fits[next(iter(self._fits))]
            whiten = _whitener(gram, _LEAST_PRESENT * min(2 * gram[0, 0], 1.0)).astype(np.float32)
            self._fits[key] = Fit(gram, whiten, int(np.count_nonzero(mask)))
        return self._fits[key]

    def _gram(self, mask: np.ndarray, key: bytes) -> np.ndarray:
        """From the kept matrix of the most similar rows: neighbouring lags, say, differ in few."""
        bits, count = np.frombuffer(key, np.uint8), np.count_nonzero(mask)
        recent = set(list(self._fits)[-_COMPARED:])
        costs = {
            other: int(np.bitwise_count(bits ^ np.frombuffer(other, np.uint8)).sum())
            + count * (1 - len(fit.gram) / len(self))
            for other, fit in self._fits.items()
            if other == key or other in recent
        }
        nearest = min(costs, key=costs.__getitem__, default=key)
        gram, done = np.empty((len(self), len(self))), 0
        if costs.get(nearest, count) < count:
            done, before = len(self._fits[nearest].gram), np.unpackbits(np.frombuffer(nearest, np.uint8))
            change = mask - before[: len(mask)].astype(np.int8)
            rows = np.flatnonzero(change)
            part = self.basis[:done].take(rows, axis=1)
            gram[:done, :done] = self._fits[nearest].gram + (part * change[rows]) @ part.T
        gram[done:] = (self.basis[done:] if count == len(mask) else self.basis[done:] * mask) @ self.basis.T
        gram[:done, done:] = gram[done:, :done].T
        return gram


def _whitener(gram: np.ndarray, least: float) -> np.ndarray:
    """Mixes of the terms that are orthonormal, and span all but what has a square below `least`."""
    if gram.diagonal().max(initial=0.0) <= max(least, 1e-12):
        return np.zeros((0, len(gram)))
    factor, order, rank, _ = dpstrf(gram, tol=least, lower=1)
    whiten = np.zeros((rank, len(gram)))
    whiten[:, order[:rank] - 1] = dtrtri(np.tril(factor[:rank, :rank]), lower=1)[0]
    return whiten


def same_rows(known: np.ndarray) -> list[list[int]]:
    """The rows of `known` that are equal, in groups."""
    groups: dict[bytes, list[int]] = {}
    for i, packed in enumerate(np.packbits(known, axis=1)):
        groups.setdefault(packed.tobytes(), []).append(i)
    return list(groups.values())


def squares(table: np.ndarray) -> np.ndarray:
    """Each row's sum of squares."""
    return np.einsum("ij,ij->i", table, table)
