"""The one LightGBM learner. It is fitted on some patients, and forecasts for others."""

from functools import cached_property
from typing import Any

import lightgbm as lgb
import numpy as np

from orderlib.regression.least_squares import LEAST_ROWS
from orderlib.regression.products import thinned

#: What makes LightGBM quiet, repeatable and quick to set up.
PLAIN_PARAMETERS: dict[str, Any] = {
    "objective": "l2",
    "max_bin": 31,
    "bin_construct_sample_cnt": 1500,
    "enable_bundle": False,
    "feature_pre_filter": False,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbosity": -1,
}
#: Trees are deep enough to find an interaction whose factors have no effect alone.
PARAMETERS = PLAIN_PARAMETERS | {
    "learning_rate": 0.25,
    "num_leaves": 16,
    "min_data_in_leaf": 20,
    "lambda_l2": 10,
    "boost_from_average": False,
}
#: Boosting stops after so many trees, or once so many in a row have not lowered the validation error.
MOST_TREES, PATIENCE = 80, 5


class Learner:
    """Boosted trees on one table of features (rows, ·), which is binned once for any targets and folds."""

    def __init__(self, features: np.ndarray) -> None:
        self._features, self._binned = features, thinned(len(features))

    @cached_property
    def _table(self) -> lgb.Dataset:
        return lgb.Dataset(
            self._features[self._binned], np.zeros(len(self._binned), "f"), params=PARAMETERS
        ).construct()

    def held_out(self, targets: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Each row's forecasts by trees that were fitted on the other folds. Rows of fold −1 take no part."""
        found = np.zeros(targets.shape, dtype=np.float32)
        for fold in np.unique(folds[folds >= 0]):
            rows = folds == fold
            found[:, rows] = self.predict(targets, (folds >= 0) & ~rows, self._features[rows])
        return found

    def predict(self, targets: np.ndarray, training: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Fit targets (·, rows) of mean 0, and forecast them at `features`. That is 0 where no tree helps.

        Of the `training` rows, every fifth of 50 stretches is kept back to decide when boosting stops.
        """
        found, rows = (
            np.zeros((len(targets), len(features)), dtype=np.float32),
            np.flatnonzero(training[self._binned]),
        )
        if len(rows) < 2 * LEAST_ROWS:
            return found
        kept_back = np.arange(len(rows)) * 50 // len(rows) % 5 == 4
        fitted, validated = (
            self._table.subset(rows[part].tolist()).construct() for part in (~kept_back, kept_back)
        )
        for i, target in enumerate(targets[:, self._binned[rows]]):
            booster = lgb.Booster(PARAMETERS, fitted.set_label(target[~kept_back]))
            booster.add_valid(validated.set_label(target[kept_back]), "validation")
            errors = [float(np.mean(target[kept_back] ** 2))]
            while len(errors) <= min(MOST_TREES, int(np.argmin(errors)) + PATIENCE) and not booster.update():
                errors.append(booster.eval_valid()[0][2])
            if best := int(np.argmin(errors)):
                found[i] = booster.predict(features, num_iteration=best, num_threads=1)
        return found
