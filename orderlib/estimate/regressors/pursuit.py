"""Projection pursuit: a curve along a mix of columns, which neither trees nor curves of one column follow."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.regressors.least_squares import Span, squares

#: Columns that a mix may draw on: those that the target follows most closely.
_MOST_COLUMNS = 8
#: A curve is pursued if a first look shows it to remove this share of the squared error, beyond noise.
_LEAST_GAIN = 0.003
_BINS, _ITERATIONS = 16, 6
#: The mix has variance 1. Its broken line bends here, closely enough to follow a jump.
KNOTS = np.array(
    [-2, -1.5, -1.1, -0.8, -0.55, -0.35, -0.2, -0.07, 0.07, 0.2, 0.35, 0.55, 0.8, 1.1, 1.5, 2], "f"
)


def pursue(
    span: Callable[[], Span], columns: np.ndarray, plain: np.ndarray, left: np.ndarray, chance: float
) -> np.ndarray | None:
    """The weights of the mix along which the target bends most, unless noise would do as well by `chance`.

    `plain` is the target less its straight fit, and `left` the target less all terms so far, which
    `span` gives over the same rows.
    """
    rows = len(left)
    chosen, starts = _starts(columns, plain)
    if len(chosen) < 2:
        return None
    x = columns[chosen]
    starts /= np.sqrt(squares(starts @ x) / rows + 1e-12)[:, None]
    scores = np.array([_binned_score(index, left) for index in starts @ x])
    if scores.max() <= (chdtri(_BINS - 1, chance / len(starts)) / rows + _LEAST_GAIN) * np.dot(left, left):
        return None
    every = np.ones((1, rows), dtype=bool)
    mix = best = starts[scores.argmax()]
    least = np.inf
    for _ in range(_ITERATIONS):
        index = mix @ x
        curve = span().residuals(hinges(index), every)[0]
        slopes = _solve(curve, left)
        rest = left - slopes @ curve
        if (error := float(np.dot(rest, rest))) > least * (1 - 2 / rows):
            break
        best, least = mix, error
        # One Gauss–Newton step, with the curve free to move as well.
        turning = span().residuals(x * (slopes @ (index > KNOTS[:, None])), every)[0]
        mix = mix + _solve(np.vstack([turning, curve]), rest)[: len(x)]
        mix /= np.sqrt(squares(mix[None] @ x)[0] / rows + 1e-12)
    weights = np.zeros(len(columns), dtype=np.float32)
    weights[chosen] = best
    return weights


def _starts(columns: np.ndarray, plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns along which the target bends most; their sums, differences and axes of curvature."""
    bend = (columns * plain) @ columns.T
    twist = (columns * columns * plain) @ columns.T
    chosen = np.sort(
        np.argsort(-squares(bend) - squares(twist) - squares(twist.T), kind="stable")[:_MOST_COLUMNS]
    )
    unit = np.eye(len(chosen), dtype=np.float32)
    starts = [a + sign * b for a, b in combinations(unit, 2) for sign in (1, -1)]
    for moments in (bend, twist):
        starts += list(np.linalg.svd(moments[np.ix_(chosen, chosen)])[2][:2])
    return chosen, np.array(starts, dtype=np.float32)


def _binned_score(index: np.ndarray, left: np.ndarray) -> float:
    bins = np.clip(index * (_BINS / 5) + _BINS / 2, 0, _BINS - 1).astype(np.intp)
    return float(np.sum(np.bincount(bins, left) ** 2 / np.maximum(np.bincount(bins), 1)))


def hinges(index: np.ndarray) -> np.ndarray:
    return np.maximum(index - KNOTS[:, None], 0)


def _solve(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    gram = (terms @ terms.T).astype(float)
    gram += np.diag(1e-5 * gram.diagonal() + 1e-6)
    return np.linalg.solve(gram, terms @ target).astype(np.float32)
