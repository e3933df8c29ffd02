"""The probability of each choice of a discrete action, cross-fitted over folds of patients."""

import numpy as np

from orderlib.regression.trees import Learner

#: No probability is put below this fraction of the action's overall share, so that no weight is infinite.
_FLOOR = 0.02


def propensities(features: np.ndarray, actions: np.ndarray, size: int, folds: np.ndarray) -> np.ndarray:
    """Probabilities (rows, size) that are above 0 and sum to 1, each row's from the other folds alone.

    `actions` holds codes below `size`. A row with the code −1 gets probabilities and is not fitted on.
    Where the other folds hold no action, all choices are equally likely.
    """
    learner, chosen = Learner(features), (actions == np.arange(size)[:, None]).astype(np.float32)
    found = np.empty((len(actions), size))
    for fold in np.unique(folds):
        rows, training = folds == fold, (folds != fold) & (actions >= 0)
        shares = (chosen[:, training].sum(axis=1, keepdims=True) + 1 / size) / (training.sum() + 1)
        fitted = shares + learner.predict(chosen - shares, training, features[rows])
        found[rows] = np.maximum(fitted, _FLOOR * shares).T
    return found / found.sum(axis=1, keepdims=True)
