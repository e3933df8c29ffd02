"""Both tests of one order together, and how the dependence on older steps ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from orderlib.estimate.cells import SIGNIFICANCE, Cell, median_split
from orderlib.estimate.scan import OWN, SLOW, Scan

#: With fewer rows beyond the terms, a correlation of 0.2 would go unseen, so no end can be seen either.
ROWS_TO_SEE = 400
#: An order is not exact if its p-value is below this, although that does not reject it.
NEAR_MISS = 5 * SIGNIFICANCE
#: The last effect's own variables at the next lag are one test and not many, so this z is enough there.
_SINGLE_Z = 2.5

Kind = Literal["ends", "unclear", "outlasts", "unsearched", "few rows"]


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
        """For "the order is at most k". NaN where no older step could be tested."""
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
        """(p,) on how many rows each state was tested."""
        return (
            np.zeros(1, dtype=int) if self.scan.next_state is None else self.scan.next_state.known.sum(axis=1)
        )

    def strongest(self, lag: int | None = None) -> Cell | None:
        """The cell furthest above its critical value: of all, or of those that may stand for `lag`."""
        cells = [cell for cell in self.cells if cell.rejects and (lag in (None, cell.lag) or cell.is_learned)]
        return max(cells, key=lambda cell: cell.gamma - cell.critical, default=None)


@dataclass(frozen=True)
class Ending:
    kind: Kind
    lag: int  #: the longest lag with a significant effect; 1 if there is none
    searched_lag: int


def find_ending(tests: Sequence[OrderTest]) -> Ending:
    """`tests` runs over k = 1, 2, ... to the first order that is not rejected, or else to K."""
    last = tests[-1]
    k, searched = last.k, last.scan.searched_lag
    if last.rejected:
        lags = [cell.lag for cell in last.scan.cells if cell.rejects]
        return Ending("outlasts", max(lags, default=k + 1), searched)
    if searched == k:
        return Ending("unsearched", k, k)
    if last.rows.max() - last.scan.terms < ROWS_TO_SEE:
        return Ending("few rows", k, searched)
    return Ending(
        "ends" if last.p_value > NEAR_MISS and (k == 1 or _drops(tests)) else "unclear", k, searched
    )


def _drops(tests: Sequence[OrderTest]) -> bool:
    """Whether the next lag's effect is clearly below what a geometric decay of the last ones would give."""
    test, last = tests[-1], tests[-2].strongest(tests[-1].k)
    if last is None:
        return False
    if test.scan.nearest is None:  # Every state is determined.
        return True
    size, before = np.sqrt(last.gamma), tests[-3].strongest(test.k - 1) if len(tests) > 2 else None
    expected = size * min(size / np.sqrt(before.gamma) if before else 1.0, 0.5)
    error = min(last.error, 1 / np.sqrt(test.rows.max())) if last.is_learned else last.error
    following = [
        (abs(cell.estimate), cell.error)
        for cell in test.scan.cells
        if cell.b == OWN and cell.lag == test.k + 1
    ]
    if last.source >= 0:
        following.append((abs(test.scan.nearest[last.target, last.source]) * error, error))
    slow = [
        (abs(cell.estimate), cell.error)
        for cell in test.scan.cells
        if cell.b == SLOW and cell.target == last.target
    ]
    goes_on = any(value > _SINGLE_Z * error and value > size / 10 for value, error in following + slow)
    return not goes_on and all(value + 2 * error < expected for value, error in following[-1:])
