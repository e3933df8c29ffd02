"""The Γ table as arrays, and what it says about memory beyond each order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.estimate.directions import AIMS
from orderlib.estimate.settings import EstimatorSettings

ROW_ORDER = ["split", "shard", "k", "q", "b"]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays (units, K, Q + 1, directions). A unit is one shard of one split; the median pools them."""

    gamma: np.ndarray
    noise: np.ndarray
    refined: np.ndarray

    @classmethod
    def from_table(cls, table: pl.DataFrame, settings: EstimatorSettings) -> "Evidence":
        """`table` is sorted by ROW_ORDER."""
        shape = (-1, settings.max_order, settings.reach + 1, table["b"].n_unique())
        return cls(*(table[name].to_numpy().reshape(shape) for name in ("gamma", "noise", "refined")))

    @property
    def counted(self) -> np.ndarray:
        """Γ̂, without the first looks that passed the noise level and were never refined."""
        return np.where(self.refined | (self.gamma <= self.noise), self.gamma, 0.0)

    @property
    def excess(self) -> np.ndarray:
        return np.maximum(self.counted - self.noise, 0.0)

    @property
    def pi(self) -> np.ndarray:
        """Π(1..K): the largest excess of Γ̂ over noise."""
        return np.median(self.excess.max(axis=(2, 3)), axis=0)

    def leaders(self) -> tuple[np.ndarray, np.ndarray]:
        """Γ̂ and noise level, for each k, of the cell that sets Π, or else comes closest to counting."""
        gamma, noise = (part.reshape(*part.shape[:2], -1) for part in (self.counted, self.noise))
        rank = np.where(gamma >= noise, 1 + gamma - noise, gamma / np.maximum(noise, 1e-300))
        best = rank.argmax(axis=2)[:, :, None]
        strength, level = (np.take_along_axis(part, best, 2)[:, :, 0] for part in (gamma, noise))
        return np.median(strength, axis=0), np.median(level, axis=0)

    def tail(self, k: int) -> float:
        """The evidence of the windows m ≥ k taken together; above 1, it stands out from noise.

        Memory that fades slowly can stay under the noise level in each window and be plain in their sum.
        The sum follows the direction aimed at the level.
        """
        ratios = by_window(self.gamma / self.noise)[:, k - 1 :, AIMS.index("level") - len(AIMS)]
        # The cap keeps one strong window from passing for a long tail.
        return float(np.median(np.minimum(ratios, 1.0).sum(axis=1)) / np.sqrt(ratios.shape[1]))


def by_window(cells: np.ndarray) -> np.ndarray:
    """From (units, K, Q + 1, directions) to (units, K + Q, directions), by the window length m = k + q."""
    return np.concatenate([cells[:, :, 0], cells[:, -1, 1:]], axis=1)
