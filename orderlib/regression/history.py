"""Gives a panel's variables at any lag, and builds regression terms from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orderlib.panel.build import Panel
from orderlib.regression.adjustments import Adjustment, Summary, summarise
from orderlib.regression.columns import FEW_VALUES, Column, describe
from orderlib.regression.memo import per_panel

#: The `part` of a factor that stands for all of a variable's cosines, and for the first alone, which is high
#: at both extremes.
NONLINEAR, EVEN = -1, -2
#: A projection has variance 1. Its broken line has these knots, close enough near 0 to follow a jump.
KNOTS = np.array(
    [-2, -1.5, -1.1, -0.8, -0.55, -0.35, -0.2, -0.07, 0.07, 0.2, 0.35, 0.55, 0.8, 1.1, 1.5, 2], "f"
)


class Factor(NamedTuple):
    """A variable at a lag. Lag 1 is the step just before the target, so order k covers lags 1…k."""

    source: int  #: the number of the variable in `History.columns`
    lag: int
    part: int = 0  #: 0 for its value, a code for the indicator of that value, NONLINEAR or EVEN


@dataclass(frozen=True)
class Term:
    """The product of its factors; or, with `weights`, a broken line in their weighted sum."""

    factors: tuple[Factor, ...]
    weights: tuple[float, ...] = ()

    @property
    def lag(self) -> int:
        return max(factor.lag for factor in self.factors)


class History:
    """`columns` holds the states, the actions, the context, and a leading term of each adjustment."""

    def __init__(self, panel: Panel, given: Sequence[Adjustment] = ()) -> None:
        self.panel, self.depth, self.width = panel, panel.depth, len(panel.names)
        self.columns = list(_columns(panel))
        self.summaries = [summary for adjustment in given for summary in _summaries(panel, adjustment)]
        self._leading = [summary for summary in self.summaries if summary.lead is not None]
        self.names = (*panel.names, *panel.context_names, *(each.adjustment for each in self._leading))
        self._first_summary = len(self.columns)
        self.columns += [column for adjustment in given for column in _lead_columns(panel, adjustment)]

    def summarise(self, adjustment: Adjustment) -> list[Summary]:
        return list(_summaries(self.panel, adjustment))

    def cells(self, lags: Sequence[int], sources: Sequence[int] | None = None) -> list[Factor]:
        """The states and actions at those lags, or only those among `sources`."""
        return [Factor(source, lag) for lag in lags for source in (sources or range(self.width))]

    def context(self, k: int) -> list[Factor]:
        """The context at the target's step, and within the window if it changes."""
        found = []
        for source in range(self.width, self._first_summary):
            changes = np.any((np.diff(self.columns[source].value) != 0) & (self.depth[1:] > 0))
            found += [Factor(source, lag) for lag in range(k + 1 if changes else 1)]
        return found

    def leads(self, sources: Sequence[int] | None = None) -> list[Factor]:
        """The adjustments' leading terms, or only those that describe `sources` or no one variable."""
        return [
            Factor(self._first_summary + i, 0)
            for i, summary in enumerate(self._leading)
            if sources is None or summary.variable is None or summary.variable in sources
        ]

    def indicators(self, cell: Factor) -> list[Factor]:
        """A factor for each common value of a category, or of a discrete variable with more than two."""
        column = self.columns[cell.source]
        if column.distinct > 2 and (column.is_discrete or self.names[cell.source] in self.panel.categories):
            return [cell._replace(part=code + 1) for code in range(min(column.distinct, FEW_VALUES))]
        return []

    def at(self, table: np.ndarray, lag: int, rows: np.ndarray) -> np.ndarray:
        """A table of the panel's steps, `lag` steps before each row; 0 where the series does not reach."""
        found = table.take(rows - lag, axis=-1, mode="clip")
        found[..., np.flatnonzero(self.depth.take(rows) < lag)] = 0
        return found

    def known(self, factors: Sequence[Factor], rows: np.ndarray) -> np.ndarray:
        return np.array([self.at(self.columns[each.source].known, each.lag, rows) for each in factors])

    def factor(self, factor: Factor, rows: np.ndarray) -> np.ndarray:
        """(·, rows), with 0 where it is unknown."""
        column = self.columns[factor.source]
        if factor.part in (NONLINEAR, EVEN):
            return self.at(column.cosines[: 1 if factor.part == EVEN else None], factor.lag, rows)
        return self.at(
            (column.indicator(factor.part) if factor.part else column.value)[None], factor.lag, rows
        )

    def values(self, factors: Sequence[Factor], rows: np.ndarray) -> np.ndarray:
        return np.vstack([np.empty((0, len(rows)), "f"), *(self.factor(each, rows) for each in factors)])

    def term(self, term: Term, rows: np.ndarray) -> np.ndarray:
        if term.weights:
            return hinges(np.array(term.weights, "f") @ self.values(term.factors, rows))
        found = self.factor(term.factors[0], rows)
        for factor in term.factors[1:]:
            found = found * self.factor(factor, rows)
        return found

    def features(self, factors: Sequence[Factor], rows: np.ndarray) -> np.ndarray:
        """(rows, factors) for LightGBM, with NaN where a value is unknown."""
        return np.where(self.known(factors, rows), self.values(factors, rows), np.float32(np.nan)).T


@per_panel
def _columns(panel: Panel) -> tuple[Column, ...]:
    return tuple(describe(values) for values in (*panel.x.T, *panel.context.T))


@per_panel
def _summaries(panel: Panel, adjustment: Adjustment) -> tuple[Summary, ...]:
    x = np.array([np.where(each.known, each.value, np.nan) for each in _columns(panel)[: len(panel.names)]])
    return tuple(summarise(panel, x, adjustment))


@per_panel
def _lead_columns(panel: Panel, adjustment: Adjustment) -> tuple[Column, ...]:
    return tuple(describe(each.lead) for each in _summaries(panel, adjustment) if each.lead is not None)


def hinges(index: np.ndarray) -> np.ndarray:
    return np.maximum(index - KNOTS[:, None], 0)
