"""The search for nonlinear terms: products of up to three factors, and a variable's cosines."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import isqrt

import numpy as np
from scipy.special import chdtri

from orderlib.regression.history import EVEN, NONLINEAR, Factor, History, Term
from orderlib.regression.least_squares import squares

#: Searches and LightGBM use at most so many rows, evenly spaced. A share of 0.3% shows in them.
MOST_SEARCH_ROWS = 10_000
#: The pairs of factors that one search tries with every third, and the factors that it tries with every
#: variable's cosines. The targets share them out, which keeps the cost linear in the number of variables.
_PAIRS, _SWITCHES = 4_000, 250
#: While searching, a standardised factor is cut off here, so that a few large products cannot lead.
_CLIP = 1.5
#: How many terms are proposed for each target.
_PROPOSED = 4
#: Targets share a matrix product until it has so many rows. With few, most time goes to copying the factors.
_ROWS_TOGETHER = 500


def thinned(count: int, most: int = MOST_SEARCH_ROWS) -> np.ndarray:
    """The positions of at most so many evenly spaced rows."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


class ProductSearch:
    """Every term that can be made of `cells`, scored against residuals on `rows`.

    `replaced` gives other values for some cells. If there are any, each term must hold one of those cells.
    """

    def __init__(
        self,
        history: History,
        cells: Sequence[Factor],
        rows: np.ndarray,
        replaced: dict[Factor, np.ndarray] | None = None,
    ) -> None:
        self._history, self._rows, self._replaced = history, rows, replaced or {}
        self._kept = thinned(len(rows))
        self._factors = [each for cell in cells for each in history.indicators(cell) or [cell]]
        self._factors += [
            cell._replace(part=EVEN) for cell in cells if not history.columns[cell.source].is_discrete
        ]
        self._values = np.vstack([self._factor(each, self._kept) for each in self._factors])
        self._bases = [
            cell._replace(part=NONLINEAR) for cell in cells if history.columns[cell.source].distinct > 2
        ]
        tables = [history.factor(each, rows[self._kept]) for each in self._bases]
        self._sizes = np.array([len(table) for table in tables], dtype=int)
        self._cosines = np.vstack([self._values[:0], *tables])
        for table in (self._values, self._cosines):
            table /= np.sqrt(squares(table) / table.shape[1] + 1e-12)[:, None]
        needed = {(cell.source, cell.lag) for cell in self._replaced}
        self._counts, self._basis_counts = (
            np.array([not needed or each[:2] in needed for each in factors], dtype=bool)
            for factors in (self._factors, self._bases)
        )
        #: How many terms the last search tried.
        self.tried = 0

    def _factor(self, factor: Factor, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        if factor in self._replaced:
            return np.clip(self._replaced[factor][None, kept], -_CLIP, _CLIP)
        found = self._history.factor(factor, self._rows[kept])
        return found if factor.part == NONLINEAR else np.clip(found, -_CLIP, _CLIP)

    def table(self, term: Term) -> np.ndarray:
        """A term on all rows, as the search saw it."""
        return np.prod(np.broadcast_arrays(*map(self._factor, term.factors)), axis=0)

    def propose(
        self, residuals: np.ndarray, owners: np.ndarray, level: float, triples: bool = True
    ) -> list[list[Term]]:
        """For each row of `residuals`, which belongs to a state, the best terms that pass at `level`."""
        residuals = residuals[:, self._kept]
        count, width = len(self._factors), self._history.width
        switching = min(_SWITCHES // len(owners), count)
        leading = min(isqrt(2 * _PAIRS // len(owners)), count)
        singles = max(leading, min(_PAIRS // 2 // len(owners), count))
        pairs = [(a, b) for a in range(leading * triples) for b in range(a, leading)]
        self.tried = len(owners) * ((singles + len(pairs)) * count + (1 + switching) * len(self._bases))
        level /= self.tried
        sources, lags, parts = np.transpose(self._factors)
        is_action = (sources >= self._history.panel.p) & (sources < width)
        # Values lead before even parts, a state's own and the actions' before others, and the latest first.
        leads = [
            np.lexsort((lags, ~(is_action | (sources == owner)), parts == EVEN))[:singles] for owner in owners
        ]
        switched = np.empty((len(owners), 1 + len(leads[0][:switching]), len(self._kept)), dtype=np.float32)
        for table, residual, own in zip(switched, residuals, leads, strict=True):
            table[0] = residual
            np.multiply(self._values[own[:switching]], residual, out=table[1:])
        all_blocks = np.split(self._basis_scores(switched.reshape(-1, len(self._kept)), level), len(owners))
        proposals, all_scores = [], self._product_scores(residuals, leads, leading * triples)
        for own, blocks, scores in zip(leads, all_blocks, all_scores, strict=True):
            heads = [(a,) for a in own] + [(own[a], own[b]) for a, b in pairs]
            found = self._best(scores - chdtri(1, level), heads, self._factors, self._counts)
            found |= self._best(blocks, [(), *heads[:switching]], self._bases, self._basis_counts)
            proposals.append(sorted(found, key=found.__getitem__, reverse=True)[:_PROPOSED])
        return proposals

    def _product_scores(
        self, residuals: np.ndarray, leads: list[np.ndarray], paired: int
    ) -> Iterator[np.ndarray]:
        """For each target, the χ² of every factor times each lead, and times each pair of the first."""
        ends = np.cumsum([len(leads[0]), *range(paired, 0, -1)])
        together = min(max(_ROWS_TOGETHER // ends[-1], 1), len(leads))
        products = np.empty((together, ends[-1], len(self._kept)), dtype=np.float32)
        for first in range(0, len(leads), together):
            group = products[: len(leads) - first]
            for i, table in enumerate(group, first):
                values = self._values[leads[i]]
                np.multiply(values, residuals[i], out=table[: ends[0]])
                for a, (start, end) in enumerate(pairwise(ends)):
                    np.multiply(values[a:paired], table[a], out=table[start:end])
            yield from np.split(_squared_scores(group.reshape(-1, len(self._kept)), self._values), len(group))

    def _basis_scores(self, targets: np.ndarray, level: float) -> np.ndarray:
        """By how much the χ² of each variable's cosines passes its critical value."""
        if not len(self._sizes):
            return np.empty((len(targets), 0))
        starts = np.cumsum(self._sizes) - self._sizes
        return np.add.reduceat(_squared_scores(targets, self._cosines), starts, axis=1) - chdtri(
            self._sizes, level
        )

    def _best(
        self, excess: np.ndarray, heads: Sequence[tuple], tails: Sequence[Factor], counts: np.ndarray
    ) -> dict[Term, float]:
        """The leading terms of a table with a row for each head of a product, and a column for each tail."""
        found: dict[Term, float] = {}
        passing = np.flatnonzero(excess > 0)
        for at in passing[np.argsort(-excess.ravel()[passing], kind="stable")].tolist():
            head, tail = heads[at // len(tails)], at % len(tails)
            if counts[tail] or self._counts[list(head)].any():
                found.setdefault(
                    Term(tuple(sorted([*(self._factors[a] for a in head), tails[tail]]))), excess.flat[at]
                )
            if len(found) == _PROPOSED:
                break
        return found


def _squared_scores(targets: np.ndarray, standardised: np.ndarray) -> np.ndarray:
    return np.dot(targets, standardised.T) ** 2 / (squares(targets)[:, None] + 1e-20)
