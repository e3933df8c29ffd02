"""What the regressors see of the last k steps: straight terms, and the curved ones that are on offer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from orderlib.estimate.regressors.columns import MOST_LEVELS, Column, describe
from orderlib.estimate.settings import Cause
from orderlib.estimate.summaries import Summary, running_means, summarise
from orderlib.panel.build import Panel

#: An action or a category with up to this many values can switch other variables' effects, value by value.
MOST_SWITCH_LEVELS = 8


class Steps:
    """A panel's variables, described once for all orders. Tables have a column per step."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.depth = panel, panel.depth
        #: How many steps have 0, 1, 2, ... steps before them, down to none.
        self.reaching = np.r_[np.cumsum(np.bincount(self.depth)[::-1])[::-1], 0]
        self.columns = [describe(values) for values in panel.x.T]
        self.context = [describe(values) for values in panel.context.T]
        self.x = np.array([column.value for column in self.columns])
        self.known = np.array([column.known for column in self.columns])
        #: Each variable's side of its median, then each value of a many-valued action or category.
        self.gates = np.vstack(
            [*(each.above for each in self.columns), *map(self.switches, range(len(self.x)))]
        )
        self._summaries: dict[Cause, list[Summary]] = {}
        self._leads: dict[Cause, list[Column]] = {}

    def summaries(self, cause: Cause) -> list[Summary]:
        if cause not in self._summaries:
            self._summaries[cause] = summarise(self.panel, np.where(self.known, self.x, np.nan), cause)
        return self._summaries[cause]

    def leads(self, cause: Cause) -> list[Column]:
        if cause not in self._leads:
            self._leads[cause] = [describe(summary.lead) for summary in self.summaries(cause)]
        return self._leads[cause]

    @cached_property
    def news(self) -> list[Column]:
        """What each state adds to its own last value. A variance often follows the size of that."""
        found = []
        for values, known in zip(self.x[: self.panel.p], self.known, strict=False):
            both = known & np.roll(known, 1) & (self.depth > 0)
            previous = np.roll(values, 1) * both
            slope = np.dot(values, previous) / max(np.dot(previous, previous), 1e-12)
            found.append(describe(np.where(both, values - slope * previous, np.nan), curves=3))
        return found

    def switches(self, j: int) -> np.ndarray:
        """(·, n) an indicator for each value of variable j, if it is a many-valued action or category."""
        column, panel = self.columns[j], self.panel
        switching = j >= panel.p or panel.names[j] in panel.categories
        return column.indicators() if switching and 2 < column.levels <= MOST_SWITCH_LEVELS else self.x[:0]


@dataclass(frozen=True, eq=False)
class Cell:
    """One variable at one lag."""

    name: str
    column: Column
    lag: int
    variable: int | None = None  #: its column of X; None for context and summaries


class Window:
    """The rows that have k steps before them, and at `least` so many. The longest histories come first."""

    def __init__(self, steps: Steps, k: int, given: Sequence[Cause], horizon: int, least: int = 0) -> None:
        self.steps, self.k, self.given = steps, k, given
        self._least = max(k, least)
        rows = np.flatnonzero(steps.depth >= self._least)
        self.rows = rows[np.argsort(-np.minimum(steps.depth[rows], horizon), kind="stable")]
        named = list(enumerate(zip(steps.panel.names, steps.columns, strict=True)))
        self.cells = [Cell(name, column, lag, j) for lag in range(1, k + 1) for j, (name, column) in named]
        for name, column in zip(steps.panel.context_names, steps.context, strict=True):
            changes = np.any((np.diff(column.value) != 0) & (steps.depth[1:] > 0))
            self.cells += [Cell(name, column, lag) for lag in range(k + 1 if changes else 1)]
        #: The cells of the window proper; those of the summaries follow.
        self.plain = len(self.cells)
        self.cells += [Cell(cause, lead, 0) for cause in given for lead in steps.leads(cause)]
        self._gates: dict[tuple[int, int], np.ndarray] = {}
        self._at = [self.rows - lag for lag in range(k + 1)]
        self.values = np.array([cell.column.value.take(self._at[cell.lag]) for cell in self.cells])
        self.known = np.array([cell.column.known.take(self._at[cell.lag]) for cell in self.cells])

    def count(self, lag: int) -> int:
        """How many of the rows have that many steps before them."""
        return int(self.steps.reaching[min(max(lag, self._least), len(self.steps.reaching) - 1)])

    def gates(self, lag: int, first: int) -> np.ndarray:
        """The steps' gates at that lag, from the `first` on. Every longer lag asks for them again."""
        if (lag, first) not in self._gates:
            self._gates[lag, first] = self.at(self.steps.gates[first:], lag)
        return self._gates[lag, first]

    def at(self, table: np.ndarray, lag: int) -> np.ndarray:
        """A table of the panel's steps, `lag` steps before each row that has so many."""
        return table.take(self.rows[: self.count(lag)] - lag, axis=-1, mode="clip")

    def own_past_known(self) -> np.ndarray:
        """(p + d, n) whether the window holds all k values of each variable."""
        width = len(self.steps.columns)
        return np.logical_and.reduce(self.known[: self.k * width].reshape(self.k, width, -1))

    def straight(self) -> np.ndarray:
        holes = ~self.known[~self.known.all(axis=1)]
        return np.vstack([self.values[: self.plain], holes])

    def summaries(self) -> np.ndarray:
        terms = [self.at(each.terms, 0) for cause in self.given for each in self.steps.summaries(cause)]
        return np.vstack([self.values[:0], *terms])

    def running_means(self, table: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For a table over the window's rows, each series' means over its earlier rows."""
        spread = np.full((len(table), self.steps.panel.steps), np.nan)
        spread[:, self.rows] = np.where(known, table, np.nan)
        return self.at(running_means(self.steps.panel, spread), 0)

    @cached_property
    def blocks(self) -> list[tuple[np.ndarray, tuple[int, ...]]]:
        """Curves of one variable at a time, each block with the cells that it needs."""
        width = len(self.steps.columns)
        found: list[tuple[np.ndarray, tuple[int, ...]]] = []
        for i, cell in enumerate(self.cells):
            column, at = cell.column, self._at[cell.lag]
            found.append((column.curves[: None if cell.lag < 2 else 4].take(at, axis=1), (i,)))
            if cell.lag < 2 and column.levels > len(column.curves) + 2:
                found.append((column.indicators().take(at, axis=1), (i,)))
            if cell.variable is not None and cell.variable < self.steps.panel.p and cell.lag < self.k:
                found.append((self.steps.news[cell.variable].curves.take(at, axis=1), (i, i + width)))
        return [(terms, cells) for terms, cells in found if len(terms)]

    @cached_property
    def grids(self) -> list[tuple[int, int]]:
        """The pairs of cells whose values are few enough for each pair of values to get a level."""
        few = [(i, cell.column.levels) for i, cell in enumerate(self.cells) if cell.column.levels]
        return [(a, b) for (a, m), (b, n) in combinations(few, 2) if 4 < m * n <= MOST_LEVELS]

    def joint_level(self, a: int, b: int) -> np.ndarray:
        first, second = (
            cell.column.level.take(self._at[cell.lag]) for cell in (self.cells[a], self.cells[b])
        )
        return first * (self.cells[b].column.levels + 1) + second

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns whose products are on offer, and the cell of each."""
        tables, cells = [self.values], list(range(len(self.cells)))
        for j in range(len(self.steps.columns)):
            tables.append(self.steps.switches(j).take(self._at[1], axis=1))
            cells += [j] * len(tables[-1])
        return np.vstack(tables), np.array(cells)
