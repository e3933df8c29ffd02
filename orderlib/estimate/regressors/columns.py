"""A variable as the regressors see it: its tamed values, and curves of them."""

from dataclasses import dataclass

import numpy as np

#: Half-waves over a variable's ranks. They can follow four humps, and give nine values a level each.
CURVES = 8
#: A variable with up to this many values, each seen several times, may get a level for each.
MOST_LEVELS = 100
_ROWS_PER_LEVEL = 10


@dataclass(frozen=True, eq=False)
class Column:
    """Every array holds 0 in a hole."""

    value: np.ndarray  #: (n,) standardised
    spread: float  #: the standard deviation that was divided out
    tamed: bool  #: whether some value was far enough out to be shrunk
    known: np.ndarray  #: (n,)
    curves: np.ndarray  #: (·, n) with variance 1, uncorrelated with the value and with each other
    level: np.ndarray  #: (n,) 1 for the lowest value, 2 for the next, ...
    levels: int  #: how many values there are, if they are few enough to get a level each; else 0
    above: np.ndarray  #: (n,) whether the value is above the median, standardised

    def indicators(self) -> np.ndarray:
        """(levels, n), standardised."""
        return scaled((self.level == np.arange(1, self.levels + 1)[:, None]).astype(np.float32), self.known)


def describe(values: np.ndarray, curves: int = CURVES) -> Column:
    known = ~np.isnan(values)
    distinct, index, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    level = np.zeros(len(values), dtype=np.int64)
    level[known] = index + 1
    if len(distinct) < 2:
        blank = np.zeros(len(values), dtype=np.float32)
        return Column(blank, 0.0, False, known, blank[None][:0], level, 0, blank)
    share = counts / counts.sum()
    rank = np.cumsum(share) - share / 2
    # Halfway between the rank among rows and that among values, so that rare values stay apart.
    place = (rank + (np.arange(len(rank)) + 0.5) / len(rank)) / 2
    waves = np.arange(1, min(curves, len(distinct) - 2) + 1)[:, None] + 1
    value = tame_outliers(distinct, rank)
    tamed = bool(np.any(value != distinct))
    table = np.vstack([value, np.cos((np.pi * waves * place).astype(np.float32))])
    table -= np.dot(table, share)[:, None]
    gram = np.dot(table * share, table.T)
    table = np.dot(np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal()))), table)
    table = np.pad(table.astype(np.float32), ((0, 0), (1, 0))).take(level, axis=1)
    few = len(distinct) <= min(MOST_LEVELS, len(index) // _ROWS_PER_LEVEL)
    cut = min(int(np.searchsorted(2 * np.cumsum(counts), len(index))), len(distinct) - 2) + 1
    above = scaled((level > cut).astype(np.float32)[None], known)[0]
    return Column(
        table[0], float(gram[0, 0] ** 0.5), tamed, known, table[1:], level, len(distinct) * few, above
    )


def tame_outliers(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Shrink sorted values far outside their bulk. The map is one-to-one, so it keeps the Markov order."""
    low, high, width = bulk(values, rank)
    inside = np.clip(values, low, high)
    return inside + np.sign(values - inside) * width * np.log1p(np.abs(values - inside) / width)


def bulk(values: np.ndarray, rank: np.ndarray) -> tuple[float, float, float]:
    """The ends of the range in which sorted values stay as they are, and the scale of the shrinking."""
    low, high = np.interp([0.01, 0.99], rank, values)
    return low - (high - low) / 2, high + (high - low) / 2, (high - low) / 4


def scaled(table: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each row with mean 0 and variance 1 over the known steps, and 0 at the others."""
    count = max(np.count_nonzero(known), 1)
    table = (table - (table * known).sum(axis=1, keepdims=True) / count) * known
    spread = np.sqrt(np.einsum("ij,ij->i", table, table) / count)
    return (table / np.where(spread > 1e-6, spread, np.inf)[:, None]).astype(np.float32)
