"""The forest estimate of a conditional characteristic function that the sequential test uses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.tree import DecisionTreeRegressor

DEPTHS = (2, 4, 6, 8)
LEAF_SIZES = (5, 10, 20)
_TUNING_FOLDS = 5
_TUNING_TREES = 4
_TUNING_ROWS = 5000


@dataclass(frozen=True)
class Shape:
    depth: int
    leaf_size: int


def grow(
    features: np.ndarray, response: np.ndarray, shape: Shape, trees: int, rng: np.random.Generator
) -> Iterator[tuple[DecisionTreeRegressor, np.ndarray]]:
    """Trees on bootstrap samples, each with how often it drew each row. Features are float32."""
    state = np.random.RandomState(rng.integers(2**31))
    for _ in range(trees):
        draws = np.bincount(rng.integers(len(features), size=len(features)), minlength=len(features))
        tree = DecisionTreeRegressor(
            max_depth=shape.depth, min_samples_leaf=shape.leaf_size, random_state=state
        )
        yield tree.fit(features, response, sample_weight=draws.astype(float), check_input=False), draws


def forest_means(
    forest: Iterator[tuple[DecisionTreeRegressor, np.ndarray]],
    features: np.ndarray,
    values: np.ndarray,
    new: np.ndarray,
) -> np.ndarray:
    """For each row of `new`, the mean over trees of the draw-weighted mean of `values` in its leaf."""
    leaf_means, leaves, nodes = [], [], 0
    for tree, draws in forest:
        drawn = np.flatnonzero(draws)
        leaf = tree.apply(features[drawn], check_input=False)
        weights = (draws[drawn] / tree.tree_.weighted_n_node_samples[leaf]).astype(values.dtype)
        leaf_means.append(
            sparse.csr_array((weights, (leaf, drawn)), (tree.tree_.node_count, len(values))) @ values
        )
        leaves.append(nodes + tree.apply(new, check_input=False))
        nodes += tree.tree_.node_count
    index, trees = np.column_stack(leaves).ravel(), len(leaves)
    shares = np.full(len(index), 1 / trees, dtype=values.dtype)
    return sparse.csr_array((shares, index, np.arange(len(new) + 1) * trees), (len(new), nodes)) @ np.vstack(
        leaf_means
    )


def tune(features: np.ndarray, response: np.ndarray, rng: np.random.Generator) -> Shape:
    """The depth and leaf size with the least cross-validated error of the conditional mean.

    Small forests are grown to the greatest depth once; cut short, they are the shallower forests.
    """
    features, response = features[:_TUNING_ROWS], response[:_TUNING_ROWS]
    fold = np.arange(len(features)) * _TUNING_FOLDS // len(features)
    errors = np.zeros((len(LEAF_SIZES), len(DEPTHS)))
    for i, leaf_size in enumerate(LEAF_SIZES):
        for held in (fold == each for each in range(_TUNING_FOLDS)):
            forest = grow(features[~held], response[~held], Shape(max(DEPTHS), leaf_size), _TUNING_TREES, rng)
            predictions = np.array([_by_depth(tree, features[held]) for tree, _ in forest])
            error = (predictions.mean(axis=0) - response[held]) ** 2
            # Take off the variance that a small forest has and a large one does not.
            error -= predictions.var(axis=0, ddof=1) / _TUNING_TREES
            errors[i] += error.sum(axis=(1, 2))
    best_leaf, best_depth = np.unravel_index(errors.argmin(), errors.shape)
    return Shape(DEPTHS[best_depth], LEAF_SIZES[best_leaf])


def _by_depth(tree: DecisionTreeRegressor, features: np.ndarray) -> np.ndarray:
    """(depths, rows, outputs): the tree's prediction when it is cut at each of DEPTHS."""
    path = tree.decision_path(features, check_input=False)
    nodes = path.indices[np.minimum(path.indptr[:-1] + np.array(DEPTHS)[:, None], path.indptr[1:] - 1)]
    return tree.tree_.value[nodes, :, 0]
