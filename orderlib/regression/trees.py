"""The one LightGBM learner. It is fitted on some patients, and forecasts for others."""

from functools import cached_property
from typing import Any

import lightgbm as lgb
import numpy as np

from orderlib.regression.least_squares import LEAST_ROWS
from orderlib.regression.products import MOST_SEARCH_ROWS, thinned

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
#: Trees are deep enough to stumble on an interaction whose factors have no effect alone.
PARAMETERS = PLAIN_PARAMETERS | {
    "learning_rate": 0.25,
    "num_leaves": 16,
    "min_data_in_leaf": 20,
    "lambda_l2": 10,
}
#: Boosting stops after so many trees, or once so many in a row have not lowered the validation error.
MOST_TREES, PATIENCE = 80, 5


class Learner:
    """Boosted trees on one table of features (rows, ·), which is binned once for any number of targets.

    Of the `training` rows, every fifth of 50 stretches is kept back to decide when boosting stops.
    """

    def __init__(self, features: np.ndarray, training: np.ndarray) -> None:
        rows = np.flatnonzero(training)
        rows = rows[thinned(len(rows), MOST_SEARCH_ROWS // 2)]
        kept_back = np.arange(len(rows)) * 50 // max(len(rows), 1) % 5 == 4
        self._features, self._rows = features, (rows[~kept_back], rows[kept_back])

    @cached_property
    def _tables(self) -> tuple[lgb.Dataset, lgb.Dataset]:
        fitted, validated = (self._features[rows] for rows in self._rows)
        first = lgb.Dataset(fitted, np.zeros(len(fitted), "f"), params=PARAMETERS).construct()
        return first, lgb.Dataset(
            validated, np.zeros(len(validated), "f"), reference=first, params=PARAMETERS
        ).construct()

    def predict(self, target: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Fit a target of mean 0, and forecast it in `rows`. The forecast is 0 if no tree helps."""
        nothing = np.zeros(len(self._features[rows, 0]), dtype=np.float32)
        if len(self._rows[1]) < LEAST_ROWS / 2:
            return nothing
        fitted, validated = (
            table.set_label(target[own]) for table, own in zip(self._tables, self._rows, strict=True)
        )
        booster = lgb.Booster(PARAMETERS | {"boost_from_average": False}, fitted).add_valid(
            validated, "validation"
        )
        errors = [float(np.mean(target[self._rows[1]] ** 2))]
        while len(errors) <= min(MOST_TREES, np.argmin(errors) + PATIENCE) and not booster.update():
            errors.append(booster.eval_valid()[0][2])
        if not (best := int(np.argmin(errors))) or not len(nothing):
            return nothing
        return np.asarray(
            booster.predict(self._features[rows], num_iteration=best, num_threads=1), dtype=np.float32
        )


class CrossLearner:
    """A learner for each fold, which is fitted on the other folds."""

    def __init__(self, features: np.ndarray, folds: np.ndarray) -> None:
        self._learners = [(folds == fold, Learner(features, folds != fold)) for fold in np.unique(folds)]

    def predict(self, target: np.ndarray) -> np.ndarray:
        """Each row's forecast by the learner that did not see its patient."""
        found = np.zeros(len(target), dtype=np.float32)
        for rows, learner in self._learners:
            found[rows] = learner.predict(target, rows)
        return found
