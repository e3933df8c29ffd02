"""Prepares a variable for regression: its winsorised values, and a nonlinear basis of them."""

from dataclasses import dataclass

import numpy as np

#: Cosines of a variable's ranks. They can follow four humps, and give each of nine values its own mean.
COSINES = 8
#: A variable with up to this many values is discrete, and each value can switch other variables' effects.
FEW_VALUES = 8


@dataclass(frozen=True, eq=False)
class Column:
    """One variable, prepared for regression. Every array holds 0 where the value is missing."""

    value: np.ndarray  #: (n,) winsorised and standardised
    deviation: float  #: the standard deviation that was divided out
    winsorised: bool  #: whether some value was far enough out to be shrunk
    known: np.ndarray  #: (n,)
    cosines: np.ndarray  #: (·, n) with variance 1, uncorrelated with the value and with each other
    code: np.ndarray  #: (n,) 1 for the lowest value, 2 for the next, ...
    distinct: int  #: how many values there are

    @property
    def is_discrete(self) -> bool:
        return self.distinct <= FEW_VALUES

    def indicator(self, code: int) -> np.ndarray:
        """Whether the variable has that value, standardised."""
        share = np.count_nonzero(self.code == code) / np.count_nonzero(self.known)
        return (((self.code == code) - share) * self.known / np.sqrt(share * (1 - share))).astype(np.float32)


def describe(values: np.ndarray) -> Column:
    known = ~np.isnan(values)
    distinct, index, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    code = np.zeros(len(values), dtype=np.int32)
    code[known] = index + 1
    if len(distinct) < 2:
        blank = np.zeros(len(values), dtype=np.float32)
        return Column(blank, 0.0, False, known, blank[None][:0], code, len(distinct))
    share = counts / counts.sum()
    rank = np.cumsum(share) - share / 2
    # Halfway between the rank among rows and that among values, so that rare values stay apart.
    place = (rank + (np.arange(len(rank)) + 0.5) / len(rank)) / 2
    frequencies = np.arange(1, min(COSINES, len(distinct) - 2) + 1)[:, None] + 1
    value = winsorise(distinct, rank)
    table = np.vstack([value, np.cos((np.pi * frequencies * place).astype(np.float32))])
    table -= np.dot(table, share)[:, None]
    gram = np.dot(table * share, table.T)
    table = np.dot(np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal()))), table)
    table = np.pad(table.astype(np.float32), ((0, 0), (1, 0))).take(code, axis=1)
    shrunk = bool(np.any(value != distinct))
    return Column(table[0], float(gram[0, 0] ** 0.5), shrunk, known, table[1:], code, len(distinct))


def winsorise(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Shrink sorted values far outside their bulk. The map is one-to-one, so it keeps the Markov order."""
    low, high, width = bulk(values, rank)
    inside = np.clip(values, low, high)
    return inside + np.sign(values - inside) * width * np.log1p(np.abs(values - inside) / width)


def bulk(values: np.ndarray, rank: np.ndarray) -> tuple[float, float, float]:
    """The ends of the range in which sorted values stay as they are, and the scale of the shrinking."""
    low, high = np.interp([0.01, 0.99], rank, values)
    return low - (high - low) / 2, high + (high - low) / 2, (high - low) / 4
