"""The Γ table as arrays, and what it says about memory beyond each order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.estimate.settings import EstimatorSettings

ROW_ORDER = ["split", "k", "q", "b", "shard"]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Γ̂ and its noise level, as arrays (splits, K, Q + 1, directions), averaged over shards."""

    gamma: np.ndarray
    noise: np.ndarray

    @classmethod
    def from_table(cls, table: pl.DataFrame, settings: EstimatorSettings) -> "Evidence":
        """`table` is sorted by ROW_ORDER."""
        shape = (table["split"].n_unique(), settings.max_order, settings.reach + 1, table["b"].n_unique(), -1)
        return cls(*(table[name].to_numpy().reshape(shape).mean(axis=-1) for name in ("gamma", "noise")))

    def of_split(self, split: int) -> "Evidence":
        return Evidence(self.gamma[split : split + 1], self.noise[split : split + 1])

    @property
    def pi(self) -> np.ndarray:
        """Π(1..K): the largest excess of Γ̂ over noise, and its median over splits."""
        return np.median(np.maximum(self.gamma - self.noise, 0.0).max(axis=(2, 3)), axis=0)

    def leaders(self) -> tuple[np.ndarray, np.ndarray]:
        """Γ̂ and noise level, for each k, of the cell that sets Π, or else comes closest to counting."""
        gamma, noise = (part.reshape(*part.shape[:2], -1) for part in (self.gamma, self.noise))
        rank = np.where(gamma >= noise, 1 + gamma - noise, gamma / np.maximum(noise, 1e-300))
        best = rank.argmax(axis=2)[:, :, None]
        strength, level = (
            np.median(np.take_along_axis(part, best, 2)[:, :, 0], axis=0) for part in (gamma, noise)
        )
        return strength, level

    def by_window(self) -> tuple[np.ndarray, np.ndarray]:
        """Γ̂ and noise level as arrays (splits, K + Q, directions), by the window length m = k + q."""
        gamma, noise = (
            np.concatenate([part[:, :, 0], part[:, -1, 1:]], axis=1) for part in (self.gamma, self.noise)
        )
        return gamma, noise

    def tail(self, k: int) -> float:
        """The evidence of the windows m ≥ k taken together; above 1, it stands out from noise.

        Memory that fades slowly can stay under the noise level in each window and still be plain in their sum.
        """
        gamma, noise = self.by_window()
        # The cap keeps one strong window from passing for a long tail.
        ratios = np.minimum(gamma / noise, 1.0)[:, k - 1 :]
        return float(np.median(ratios.sum(axis=1).max(axis=1)) / np.sqrt(ratios.shape[1]))
