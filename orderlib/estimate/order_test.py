"""Combines the scan and the learned test of one order, and classifies how dependence on older steps ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from orderlib.estimate.cells import SIGNIFICANCE, Cell, median_split
from orderlib.estimate.scan import OWN, SLOW, SWITCH, Scan

#: With fewer rows beyond the terms, a correlation of 0.2 would go unseen, so no end can be seen either.
ROWS_TO_SEE = 400
#: An order is not exact if its p-value is below this, although that does not reject it.
NEAR_MISS = 5 * SIGNIFICANCE
#: The last effect's own variables at the next lag are one test and not many, so this z is enough there.
_SINGLE_Z = 2.5
#: A correlation that falls by less than this factor from one lag to the next falls gradually.
_STEEP = 3.0

Kind = Literal["ends", "unclear", "fades", "outlasts", "unsearched", "few rows"]


@dataclass(frozen=True, eq=False)
class OrderTest:
    scan: Scan
    splits: Sequence[Sequence[Cell]] = ()  #: each split's learned cells

    @cached_property
    def cells(self) -> list[Cell]:
        return [*self.scan.cells, *median_split(self.splits)]

    @property
    def k(self) -> int:
        return self.scan.job.k

    @cached_property
    def p_value(self) -> float:
        """The p-value of "the order is at most k". It is NaN if no older step could be tested."""
        return (
            min((cell.p_value for cell in self.cells), default=1.0)
            if self.scan.searched_lag > self.k
            else np.nan
        )

    @property
    def rejected(self) -> bool:
        return self.p_value < SIGNIFICANCE

    @property
    def rows(self) -> np.ndarray:
        """(p,) the number of rows on which each state was tested."""
        return (
            np.zeros(1, dtype=int) if self.scan.next_state is None else self.scan.next_state.known.sum(axis=1)
        )

    def leader(self) -> Cell | None:
        """Find the strongest significant cell that names a pair of variables, preferably at one lag."""
        named = [cell for cell in self.cells if cell.rejects and cell.source >= 0]
        return max(named, key=lambda cell: (cell.b != SLOW, cell.gamma - cell.critical), default=None)

    def nearest_effect(self) -> Cell | None:
        """The strongest of the significant cells that may stand for lag k + 1."""
        cells = [cell for cell in self.cells if cell.rejects and cell.b != SLOW]
        cells = [cell for cell in cells if cell.lag == self.k + 1 or cell.is_learned]
        return max(cells, key=lambda cell: cell.gamma - cell.critical, default=None)


@dataclass(frozen=True)
class Ending:
    kind: Kind
    lag: int  #: the longest lag with a significant effect; 1 if there is none
    searched_lag: int


def find_ending(tests: Sequence[OrderTest]) -> Ending:
    """Classify how dependence ends. `tests` runs from k = 1 to the first order not rejected, or to K."""
    last = tests[-1]
    k, searched = last.k, last.scan.searched_lag
    if last.rejected:
        lags = [cell.lag for cell in last.scan.cells if cell.rejects]
        return Ending("outlasts", max(lags, default=k + 1), searched)
    # A summary of the series so far can repeat two older steps, which then have nothing left to show.
    if searched <= k + 2 * bool({"level", "dynamics", "duration"} & set(last.scan.job.given)):
        return Ending("unsearched", k, searched)
    if last.rows.max() - last.scan.terms < ROWS_TO_SEE:
        return Ending("few rows", k, searched)
    last_effect, before = (tests[-back].nearest_effect() if k >= back else None for back in (2, 3))
    if last.p_value > NEAR_MISS and (k == 1 or (last_effect and _drops(last, last_effect, before))):
        return Ending("ends", k, searched)
    return Ending(
        "fades" if before and (not last_effect or _sinks(before, last_effect)) else "unclear", k, searched
    )


def _sinks(before: Cell, last: Cell) -> bool:
    """Whether a barely significant correlation follows one that is larger, but not by much."""
    return (
        last.b < SWITCH
        and last.gamma < 2 * last.critical
        and last.gamma < before.gamma < _STEEP**2 * last.gamma
    )


def _drops(test: OrderTest, last: Cell, before: Cell | None) -> bool:
    """Whether the next lag's effect is clearly below what a geometric decay of the last ones would give."""
    if test.scan.nearest is None:  # Every state is determined.
        return True
    size, error = (
        np.sqrt(last.gamma),
        min(last.error, test.rows.max() ** -0.5) if last.is_learned else last.error,
    )
    expected = size * min(size / np.sqrt(before.gamma) if before else 1.0, 1 / _STEEP)
    pooled = next((abs(cell.estimate), cell.error) for cell in test.scan.cells if cell.b == OWN)
    same = (test.scan.nearest[last.target, last.source] * error, error) if last.source >= 0 else pooled
    goes_on = any(value > _SINGLE_Z * error and value > size / _STEEP**2 for value, error in (same, pooled))
    return not goes_on and same[0] + _SINGLE_Z * same[1] < expected
