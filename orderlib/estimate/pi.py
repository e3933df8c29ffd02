"""The Γ table, and Π from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.estimate.gamma import OrderFit
from orderlib.estimate.links import AIMS
from orderlib.estimate.settings import EstimatorSettings

ROW_ORDER = ["split", "shard", "k", "q", "b"]


def gamma_table(
    fits: Sequence[Sequence[OrderFit]], settings: EstimatorSettings, names: Sequence[str], held_out: int
) -> pl.DataFrame:
    """From the fits of k = 1, 2, ..., each with one per shard. docs/method.md lists the columns.

    A process of one order has every higher order too. So past the last fit, its cells stand for theirs.
    """
    parts: list[dict] = []
    for k in range(1, settings.max_order + 1):
        for shard, fit in enumerate(fits[min(k, len(fits)) - 1]):
            first, directions = k - fit.k, np.arange(fit.noise.shape[1])
            lags = np.arange(first, len(fit.noise))[: settings.reach + 1, None] + 0 * directions
            if len(lags) > settings.reach:
                # The last q stands for all longer lags: it shows the one that counts most.
                ratio = np.median(fit.gamma, axis=0) / fit.noise
                rank = np.where(fit.excess > 0, 1 + fit.excess, ratio / (1 + np.abs(ratio)))
                lags[-1] += rank[first + settings.reach :].argmax(axis=0)
            if len(lags):
                parts.append(_cells(fit, lags) | {"shard": shard, "k": k})
    shapes = [part["gamma"].shape for part in parts]
    table = pl.DataFrame(
        {
            name: np.concatenate(
                [
                    np.broadcast_to(part[name], shape).ravel()
                    for part, shape in zip(parts, shapes, strict=True)
                ]
            )
            for name in parts[0]
        }
    )
    kinds = pl.Series(["random"] * (len(directions) - len(AIMS)) + list(AIMS))
    variables = pl.Series([*names, None], dtype=pl.String)
    return table.select(
        *ROW_ORDER,
        kinds.gather(table["b"] - 1).alias("direction"),
        "gamma",
        "se",
        "noise",
        "refined",
        pl.lit(held_out, dtype=pl.Int64).alias("held_out"),
        "window",
        "lag",
        *(variables.gather(table[name]).alias(name) for name in ("target", "source")),
    ).sort(ROW_ORDER)


def _cells(fit: OrderFit, lags: np.ndarray) -> dict:
    """Columns that broadcast to (splits, q, b), for the older lags numbered in `lags` (q, b)."""
    b = np.arange(lags.shape[1])
    r, error = fit.correlation[lags, b], fit.error[lags, b]
    return {
        "split": np.arange(len(fit.gamma))[:, None, None],
        "q": np.arange(len(lags))[:, None],
        "b": b + 1,
        "gamma": fit.gamma[:, lags, b],
        "se": 2 * error * np.hypot(r, error),
        "window": fit.k,
        "lag": lags + fit.k + 1,
        **{name: getattr(fit, name)[lags, b] for name in ("noise", "refined", "target", "source")},
    }


def plugin_table(fits: Sequence[tuple[np.ndarray, int]]) -> pl.DataFrame:
    """From each split's Γ (K, Q + 1, B) and its number of held-out steps."""
    gamma = np.array([values for values, _ in fits])
    split, k, q, b = (index.ravel() for index in np.indices(gamma.shape))
    return pl.DataFrame({"split": split, "k": k + 1, "q": q, "b": b + 1, "gamma": gamma.ravel()}).select(
        "split",
        pl.lit(0, dtype=pl.Int64).alias("shard"),
        "k",
        "q",
        "b",
        pl.lit("random").alias("direction"),
        "gamma",
        se=pl.lit(None, dtype=pl.Float64),
        noise=pl.lit(0.0),
        refined=pl.lit(True),
        held_out=pl.Series([rows for _, rows in fits]).gather(split),
    )


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays (splits, shards, K, cells), which hold 0 where the data did not reach. Medians pool them."""

    gamma: np.ndarray
    noise: np.ndarray
    refined: np.ndarray
    held_out: np.ndarray  #: (splits,) n_L

    @classmethod
    def from_table(cls, table: pl.DataFrame, settings: EstimatorSettings) -> "Evidence":
        split, shard, k, q, b = (table[name].to_numpy() for name in ROW_ORDER)
        shape = (split.max() + 1, shard.max() + 1, settings.max_order, (settings.reach + 1) * b.max())
        arrays = np.zeros((3, *shape))
        arrays[:, split, shard, k - 1, q * b.max() + b - 1] = (
            table.select("gamma", "noise", "refined").to_numpy().T
        )
        held_out = np.zeros(shape[0])
        held_out[split] = table["held_out"]
        return cls(arrays[0], arrays[1], arrays[2] > 0, held_out)

    def of_split(self, split: int) -> "Evidence":
        return Evidence(*(each[[split]] for each in (self.gamma, self.noise, self.refined, self.held_out)))

    def pi(self, cellwise: bool) -> np.ndarray:
        """Π(1..K): the largest excess of Γ̂ over noise. Splits that share cells are pooled `cellwise`."""
        excess = (self.gamma - self.noise) * self.refined
        largest = (np.median(excess, axis=0, keepdims=True) if cellwise else excess).max(axis=3)
        return np.median(np.maximum(largest, 0.0), axis=(0, 1))

    def leaders(self) -> tuple[np.ndarray, np.ndarray]:
        """Γ̂ and noise level, for each k, of the cell that sets Π, or else comes closest to counting."""
        gamma = np.where(self.refined | (self.gamma <= self.noise), self.gamma, 0.0)
        rank = np.where(gamma > self.noise, 1 + gamma - self.noise, gamma / np.maximum(self.noise, 1e-300))
        best = rank.argmax(axis=3)[..., None]
        strength, noise = (np.take_along_axis(part, best, 3)[..., 0] for part in (gamma, self.noise))
        return np.median(strength, axis=(0, 1)), np.median(noise, axis=(0, 1))
