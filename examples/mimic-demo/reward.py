"""A reward for `mdp-order run --decisions` and `mdp-order export`."""

from collections.abc import Mapping

import numpy as np

Columns = Mapping[str, np.ndarray]


def pressure_kept(state: Columns, action: Columns, next_state: Columns) -> np.ndarray:
    """1 if the next mean pressure is at least 65 mmHg."""
    return next_state["mean_pressure"] >= 65
