"""Which targets are worth a booster: the best single split of each, from one matrix product."""

from dataclasses import dataclass

import numpy as np

#: The threshold is 2 ln(candidates), about the largest score of pure noise, plus this margin.
MARGIN = 4.0
LEAST_LEAF = 30
_MOST_PAIRS = 3


@dataclass(frozen=True, eq=False)
class Splits:
    """Per target: the best cut, its score, and whether that stands above noise."""

    cut: np.ndarray
    score: np.ndarray
    passed: np.ndarray


class Screen:
    """Scores every cut against every target by the squared, self-normalised covariance of the two."""

    def __init__(self, cuts: np.ndarray) -> None:
        self._cuts = cuts
        above = cuts.sum(axis=0).astype(float)
        self._share = (above / len(cuts))[:, None]
        self._allowed = (np.minimum(above, len(cuts) - above) >= LEAST_LEAF)[:, None]
        self.threshold = 2 * np.log(cuts.shape[1]) + MARGIN

    def best(self, targets: np.ndarray) -> Splits:
        centred = (targets - targets.mean(axis=0)).astype(np.float32)
        squares = centred * centred
        sums, sums_of_squares = self._cuts.T @ centred, self._cuts.T @ squares
        variance = (1 - 2 * self._share) * sums_of_squares + self._share**2 * squares.sum(axis=0)
        scores = np.where(self._allowed, sums**2 / (np.abs(variance) + 1e-6), 0.0)
        score = scores.max(axis=0)
        return Splits(scores.argmax(axis=0), score, score > self.threshold)


class PairScreen:
    """Finds targets that follow the product of two columns, which no single split reveals.

    One column of a pair is among the first `leading`. Each column counts by its side of its mean.
    """

    def __init__(self, columns: np.ndarray, leading: int) -> None:
        self._columns, self._means = columns, columns.mean(axis=0)
        sides = (columns > self._means).astype(np.float32)
        self._sides = sides - sides.mean(axis=0)
        self._squares = self._sides**2
        self._leading = np.ascontiguousarray(self._sides[:, :leading].T)
        self.threshold = 2 * np.log(leading * columns.shape[1]) + MARGIN

    def best(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The columns, and the products, of the few best pairs that stand above noise, if any does."""
        weighted = self._leading * (target - target.mean()).astype(np.float32)
        scores = np.dot(weighted, self._sides) ** 2 / (np.dot(weighted**2, self._squares) + 1e-6)
        # A column times itself is a single split, and each pair of leading columns appears twice.
        scores = np.triu(scores, 1)
        best = np.argsort(-scores, axis=None, kind="stable")[:_MOST_PAIRS]
        first, second = np.unravel_index(best[scores.flat[best] > self.threshold], scores.shape)
        if not len(first):
            return None
        columns = self._columns[:, np.union1d(first, second)]
        left, right = (self._columns[:, side] - self._means[side] for side in (first, second))
        return columns, left * right
