"""LightGBM on one binned table that serves many targets."""

from typing import Any

import lightgbm as lgb
import numpy as np

PARAMETERS: dict[str, Any] = {
    "objective": "l2",
    "learning_rate": 0.4,
    "num_leaves": 6,
    # Of a target with variance 1: about the best that a few hundred candidate splits gain from noise.
    "min_gain_to_split": 14.0,
    "min_data_in_leaf": 30,
    "max_bin": 31,
    "bin_construct_sample_cnt": 1500,
    "enable_bundle": False,
    "feature_pre_filter": False,
    "force_col_wise": True,
    "deterministic": True,
    "metric": "none",
    "num_threads": 1,
    "verbosity": -1,
}
ROUNDS = 20


class Trees:
    """Boosters for any number of targets. The features (n, ·) are binned once, on first use."""

    def __init__(self, features: np.ndarray, rounds: int = ROUNDS, **parameters: Any) -> None:
        self._features, self._rounds, self._parameters = features, rounds, PARAMETERS | parameters
        self._table: lgb.Dataset | None = None

    def fit_predict(self, target: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Fit `target` on all rows of the table, and predict it at `features`."""
        mean, spread = target.mean(), target.std()
        if spread < 1e-12:
            return np.full(len(features), mean)
        booster = self._boost(self._binned(), (target - mean) / spread)
        return mean + spread * np.asarray(booster.predict(features, num_threads=1))

    def fitted(self, target: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The fit of a centred `target` in the known rows, and 0 in the others."""
        rows = np.flatnonzero(known)
        found, spread = np.zeros(len(target), dtype=np.float32), target[rows].std()
        if spread > 1e-12:
            table = self._binned()
            if len(rows) < len(self._features):
                table = table.subset(rows).construct()  # type: ignore[arg-type]
            found[rows] = spread * _own_scores(self._boost(table, target[rows] / spread))
        return found

    def _binned(self) -> lgb.Dataset:
        if self._table is None:
            label = np.zeros(len(self._features), dtype=np.float32)
            self._table = lgb.Dataset(self._features, label, params=self._parameters).construct()
        return self._table

    def _boost(self, table: lgb.Dataset, label: np.ndarray) -> lgb.Booster:
        """Boosting stops by itself once no split gains more than noise would."""
        booster = lgb.Booster(self._parameters, table.set_label(label))
        for _ in range(self._rounds):
            if booster.update():
                break
        return booster


def _own_scores(booster: lgb.Booster) -> np.ndarray:
    """Boosting keeps its prediction for every training row, and hands it to a custom metric."""
    kept = []

    def keep(scores: np.ndarray, _: lgb.Dataset) -> tuple[str, float, bool]:
        kept.append(scores.copy())
        return "kept", 0.0, False

    booster.eval_train(keep)
    return kept[0]
