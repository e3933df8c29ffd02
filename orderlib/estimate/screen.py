"""Which targets are worth a booster: the best single split of each, from one matrix product."""

from dataclasses import dataclass

import numpy as np

#: The threshold is 2 ln(candidates), about the largest score of pure noise, plus this margin.
MARGIN = 4.0
LEAST_LEAF = 30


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
        above = (np.ones(len(cuts), dtype=np.float32) @ cuts).astype(float)
        self._share = (above / len(cuts))[:, None]
        self._allowed = (np.minimum(above, len(cuts) - above) >= LEAST_LEAF)[:, None]
        self.threshold = 2 * np.log(cuts.shape[1]) + MARGIN

    def best(self, targets: np.ndarray) -> Splits:
        centred = (targets - targets.mean(axis=0)).astype(np.float32)
        squares = centred * centred
        sums, sums_of_squares = np.hsplit(self._cuts.T @ np.hstack([centred, squares]), 2)
        variance = (1 - 2 * self._share) * sums_of_squares + self._share**2 * squares.sum(axis=0)
        scores = np.where(self._allowed, sums**2 / (np.abs(variance) + 1e-6), 0.0)
        score = scores.max(axis=0)
        return Splits(scores.argmax(axis=0), score, score > self.threshold)
