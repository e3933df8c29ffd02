"""The literal way to compute Γ, which benchmarks/speed.py measures the default method against."""

import lightgbm as lgb
import numpy as np

from orderlib.estimate.plugin import lagged
from orderlib.panel.build import Panel


def literal_cell(panel: Panel, half: np.ndarray, k: int, q: int, rng: np.random.Generator) -> float:
    """One Γ(k, q, b) as the paper writes it: six regressors at their library's defaults, nothing shared."""
    m = k + q
    ends = panel.targets(m, half)
    fit = half[ends] == 0
    future = panel.x[ends, : panel.p] @ rng.standard_normal(panel.p)
    past = panel.x[ends - m - 1] @ rng.standard_normal(panel.x.shape[1])

    def g(phase: np.ndarray, steps: int) -> np.ndarray:
        window = lagged(panel, ends, steps)
        cosine, sine = (
            lgb.LGBMRegressor(n_jobs=1, verbosity=-1).fit(window[fit], wave(phase[fit])).predict(window[~fit])
            for wave in (np.cos, np.sin)
        )
        return np.asarray(cosine) + 1j * np.asarray(sine)

    return float(np.mean(np.abs(g(future + past, m) - g(future, k) * g(past, m)) ** 2))
