"""LightGBM on one binned table that serves many targets."""

from typing import Any

import lightgbm as lgb
import numpy as np

from orderlib.estimate.screen import LEAST_LEAF

ROUNDS = 20
#: A split must lower the squared error by this many times the target's variance.
LEAST_GAIN = 12.0
PARAMETERS: dict[str, Any] = {
    "objective": "l2",
    "num_leaves": 6,
    "learning_rate": 0.4,
    "min_data_in_leaf": LEAST_LEAF,
    "min_gain_to_split": LEAST_GAIN,
    "max_bin": 31,
    "bin_construct_sample_cnt": 5000,
    "enable_bundle": False,
    "feature_pre_filter": False,
    "force_col_wise": True,
    "deterministic": True,
    "metric": "none",
    "num_threads": 1,
    "verbosity": -1,
}


class Trees:
    """Boosts until no split gains more than noise would. The table is binned on first use."""

    def __init__(self, features: np.ndarray) -> None:
        self._features = features
        self._table: lgb.Dataset | None = None

    def fit_predict(self, target: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Fit `target` on the table's rows and predict it at `features`."""
        mean, spread = target.mean(), target.std()
        if spread < 1e-12:
            return np.full(len(features), mean)
        label = (target - mean) / spread
        if self._table is None:
            self._table = lgb.Dataset(self._features, label, params=PARAMETERS)
        self._table.set_label(label)
        booster = lgb.Booster(PARAMETERS, self._table)
        for _ in range(ROUNDS):
            if booster.update():
                break
        return mean + spread * np.asarray(booster.predict(features, num_threads=1))
