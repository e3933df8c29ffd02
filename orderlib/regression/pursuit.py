"""Projection pursuit: fits a linear spline in a weighted sum of variables, which trees and products miss."""

from itertools import combinations

import numpy as np

from orderlib.regression.history import KNOTS, hinges
from orderlib.regression.least_squares import squares

#: A projection draws on so many variables: those in which the target is most nonlinear.
_MOST_VARIABLES = 8


def pursue(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the projection that best explains a linear fit's residuals. Return its weights and residuals."""
    second = (columns * target) @ columns.T
    third = (columns * columns * target) @ columns.T
    strength = squares(second) + squares(third) + squares(third.T)
    chosen = np.sort(np.argsort(-strength, kind="stable")[:_MOST_VARIABLES])
    x, unit = columns[chosen], np.eye(len(chosen), dtype=np.float32)

    def scaled(weights: np.ndarray) -> np.ndarray:
        return weights / np.sqrt(np.mean((weights @ x) ** 2) + 1e-12)

    # It starts from the best of the variables' sums, their differences and the axes of curvature.
    starts = [a + sign * b for a, b in combinations(unit, 2) for sign in (1, -1)]
    starts += [
        axis for each in (second, third) for axis in np.linalg.svd(each[np.ix_(chosen, chosen)])[2][:2]
    ]
    weights = best = max(map(scaled, starts), key=lambda start: _binned_score(start @ x, target))
    linear, left = np.vstack([x, np.ones_like(target)]), target
    for _ in range(8):
        terms = np.vstack([hinges(index := weights @ x), linear])
        slopes = _solve(terms, target)
        residuals = target - slopes @ terms
        if np.dot(residuals, residuals) > np.dot(left, left) * (1 - 2 / len(target)):
            break
        best, left = weights, residuals
        # One Gauss–Newton step, with the broken line free to move as well.
        derivative = slopes[: len(KNOTS)] @ (index > KNOTS[:, None])
        weights = scaled(weights + _solve(np.vstack([x * derivative, terms]), residuals)[: len(x)])
    found = np.zeros(len(columns), dtype=np.float32)
    found[chosen] = best
    return found, left


def _binned_score(index: np.ndarray, target: np.ndarray) -> float:
    bins = np.clip(3 * index + 8, 0, 15).astype(np.intp)
    return float(np.sum(np.bincount(bins, target) ** 2 / np.maximum(np.bincount(bins), 1)))


def _solve(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    gram = (terms @ terms.T).astype(float)
    gram += np.diag(1e-5 * gram.diagonal() + 1e-6)
    return np.linalg.solve(gram, terms @ target).astype(np.float32)
