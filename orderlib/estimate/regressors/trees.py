"""LightGBM on one binned table that serves many targets."""

from dataclasses import dataclass
from typing import Any

import lightgbm as lgb
import numpy as np

from orderlib.estimate.regressors.screen import LEAST_LEAF

PARAMETERS: dict[str, Any] = {
    "objective": "l2",
    "learning_rate": 0.4,
    "min_data_in_leaf": LEAST_LEAF,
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


@dataclass(frozen=True)
class Effort:
    rounds: int
    leaves: int
    least_gain: float  #: a split must lower the squared error by this many times the target's variance


#: Stops by itself once no split gains more than noise would.
SPARING = Effort(rounds=20, leaves=6, least_gain=14.0)
#: Fits below the noise level, and so leaves less of the truth behind. For few columns.
THOROUGH = Effort(rounds=12, leaves=12, least_gain=0.0)


class Trees:
    """Boosters for any number of targets. The features are binned once, on first use."""

    def __init__(self, features: np.ndarray) -> None:
        self._features = features
        self._table: lgb.Dataset | None = None

    def fit_predict(
        self, target: np.ndarray, features: np.ndarray | None = None, effort: Effort = SPARING
    ) -> np.ndarray:
        """Fit `target` on the table's rows and predict it at `features`, by default in those same rows."""
        mean, spread = target.mean(), target.std()
        if spread < 1e-12:
            return np.full(len(target if features is None else features), mean)
        label = (target - mean) / spread
        if self._table is None:
            self._table = lgb.Dataset(self._features, label, params=PARAMETERS)
        self._table.set_label(label)
        parameters = {**PARAMETERS, "num_leaves": effort.leaves, "min_gain_to_split": effort.least_gain}
        booster = lgb.Booster(parameters, self._table)
        for _ in range(effort.rounds):
            if booster.update():
                break
        scores = _own_scores(booster) if features is None else booster.predict(features, num_threads=1)
        return mean + spread * np.asarray(scores)


def _own_scores(booster: lgb.Booster) -> np.ndarray:
    """Boosting keeps its prediction for every training row, and hands it to a custom metric."""
    kept = []

    def keep(scores: np.ndarray, _: lgb.Dataset) -> tuple[str, float, bool]:
        kept.append(scores.copy())
        return "kept", 0.0, False

    booster.eval_train(keep)
    return kept[0]
