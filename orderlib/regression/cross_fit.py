"""Least-squares forecasts for patients who took no part in the fit, from any subset of the terms."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtrs

#: Nonlinear terms are shrunk with the weight of so many rows. A held-out patient may lie where few others do.
_RIDGE = 5.0


class CrossFit:
    """`terms` is (·, rows) and `targets` (·, rows). The rows must be sorted by their `folds`."""

    def __init__(
        self, terms: np.ndarray, targets: np.ndarray, folds: np.ndarray, nonlinear: np.ndarray
    ) -> None:
        self.targets = targets
        self._parts = np.split(terms, np.flatnonzero(np.diff(folds)) + 1, axis=1)
        both = np.split(np.vstack([terms, targets], dtype=float), np.flatnonzero(np.diff(folds)) + 1, axis=1)
        moments = np.array([np.dot(part, part.T) for part in both])
        training = moments.sum(axis=0) - moments
        self._gram, self._sums = (
            training[:, : len(terms), : len(terms)],
            training[:, : len(terms), len(terms) :],
        )
        # A slight ridge steadies terms that repeat one another, or that only the held-out patients have.
        self._gram += np.eye(len(terms)) * (1e-6 * self._gram + np.where(nonlinear, _RIDGE, 0.01))

    def forecasts(self, subsets: Sequence[np.ndarray]) -> np.ndarray:
        """(subsets, targets, rows). A subset says of each term whether it is used."""
        table = np.array(subsets)
        runs = np.split(table, np.flatnonzero((table[:-1] & ~table[1:]).any(axis=1)) + 1)
        slopes = np.concatenate([self._nested_slopes(run) for run in runs], axis=1)
        found = [
            np.dot(own.reshape(-1, len(part)), part) for own, part in zip(slopes, self._parts, strict=True)
        ]
        # A product of extreme values must not forecast what was never seen.
        return np.clip(np.hstack(found), self.targets.min(), self.targets.max()).reshape(
            len(subsets), *self.targets.shape
        )

    def _nested_slopes(self, subsets: np.ndarray) -> np.ndarray:
        """(folds, subsets, targets, terms) for subsets that each hold the one before.

        With the terms in the order in which they enter, a corner of one Cholesky factor serves each subset.
        """
        used = np.argsort(-subsets.sum(axis=0), kind="stable")[: subsets[-1].sum()]
        slopes = np.zeros((len(self._parts), len(subsets), len(self.targets), subsets.shape[1]), np.float32)
        factors = np.linalg.cholesky(self._gram.take(used, axis=1).take(used, axis=2))
        for own, lower, sums in zip(slopes, factors, self._sums[:, used], strict=True):
            whitened = dtrtrs(lower.T, sums, trans=1)[0].T * subsets[:, None, used]
            own[..., used] = dtrtrs(lower.T, whitened.reshape(-1, len(used)).T)[0].T.reshape(whitened.shape)
        return slopes

    def losses(self, subsets: Sequence[np.ndarray]) -> np.ndarray:
        """(subsets, rows) the squared errors, summed over the targets."""
        return np.sum((self.targets - self.forecasts(subsets)) ** 2, axis=1)
