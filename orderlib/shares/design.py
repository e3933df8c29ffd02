"""Chooses the rows and the regression terms from which a state is forecast, for every number of steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from orderlib.panel.build import Panel
from orderlib.regression.adjustments import Adjustment, Summary
from orderlib.regression.cross_fit import CrossFit
from orderlib.regression.folds import patient_folds
from orderlib.regression.history import Factor, History, Term

#: A share needs this many rows beyond the regression's terms.
LEAST_SHARE_ROWS = 100
#: An error counts as at most this many times the mean error, where its size is forecast or models are ranked.
ERROR_CLIP = 3.0
#: LightGBM forecasts a state from at most so many variables.
MOST_VARIABLES = 8


@dataclass(frozen=True, eq=False)
class Dependence:
    """What the tests of the order found. Only `origin`, which names those tests, shows in its `repr`."""

    origin: str
    given: tuple[Adjustment, ...]
    seed: int
    max_order: int
    horizon: int  #: the longest lag that counts
    order: int  #: the last order that was tested
    outlasts: bool  #: whether older steps matter even then
    ends: bool  #: whether their effect was seen to end
    measurable: int  #: the last order that could be tested
    known: np.ndarray = field(repr=False)  #: (p, n) the rows on which each state could be tested
    determined: np.ndarray = field(repr=False)  #: (p,) the first order that determines each state, or inf
    mean_terms: list[list[Term]] = field(repr=False)
    spread_terms: list[list[Term]] = field(repr=False)

    def rows(self, panel: Panel) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each state's rows and their folds, sorted by fold. The same rows serve every k."""
        depth, folds = panel.depth, patient_folds(panel, self.seed)
        # Rows with little history would dilute what the oldest steps add.
        least = max(self.order, min(self.horizon, int(np.median(depth[depth > 0]))) * self.outlasts)
        order = np.argsort(folds, kind="stable")
        chosen = (order[(known & (depth >= least))[order]] for known in self.known)
        return [(rows, folds[rows]) for rows in chosen]


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of one forecast, with a row each."""

    table: np.ndarray
    lag: np.ndarray  #: the oldest step that enters
    #: Whether the tests selected it. The other terms are further lags of the state and the actions.
    found: np.ndarray
    nonlinear: np.ndarray
    cells: list[set[tuple[int, int]]]  #: the variables and lags that enter
    adjustment: np.ndarray  #: the adjustment that it belongs to, or ""

    def fit(self, targets: np.ndarray, folds: np.ndarray) -> CrossFit:
        return CrossFit(self.table, targets, folds, self.nonlinear)

    def up_to(self, lags: Sequence[int], among: np.ndarray | bool = True) -> list[np.ndarray]:
        return [(self.lag <= lag) & among for lag in lags]


class _Part(NamedTuple):
    table: np.ndarray
    factors: tuple[Factor, ...] = ()
    found: bool = True
    adjustment: str = ""


def sources_of(history: History, state: int, terms: Sequence[Term]) -> list[int]:
    """Choose LightGBM's variables: all or, if there are many, the state, the actions and its predictors."""
    if history.width <= MOST_VARIABLES:
        return list(range(history.width))
    informing = (factor.source for term in terms for factor in term.factors if factor.source < history.width)
    return list(dict.fromkeys([state, *range(history.panel.p, history.width), *informing]))[:MOST_VARIABLES]


def build_design(
    history: History,
    state: int,
    terms: Sequence[Term],
    summaries: Sequence[Summary],
    rows: np.ndarray,
    horizon: int,
    of_spread: bool = False,
) -> Design:
    """Build a forecast's terms. A variable that predicts the state enters with all its shorter lags."""
    width, panel = history.width, history.panel
    longest = dict.fromkeys(range(panel.p, width), 0) | {state: 1}
    further = set(longest)
    for factor in (factor for term in terms for factor in term.factors if factor.source < width):
        longest[factor.source] = max(longest.get(factor.source, 0), factor.lag)
    context = history.context(0)
    parts = [_Part(np.ones((1, len(rows))))]
    for cell in [*context, *(Factor(source, 1) for source, lag in longest.items() if lag)]:
        if not (known := history.known([cell], rows)).all():
            parts.append(_Part(~known))
    for source, last in longest.items():
        values = np.zeros((1, len(rows)), "f")
        for cell in history.cells(range(1, (horizon if source in further else last) + 1), [source]):
            # An unknown value repeats the next newer one, and so adds nothing to it.
            values = np.where(history.known([cell], rows), history.factor(cell, rows), values)
            parts.append(_Part(np.abs(values) if of_spread else values, (cell,), found=cell.lag <= last))
    for term in dict.fromkeys([*(Term((cell,)) for cell in context), *terms]):
        first = term.factors[0]
        if of_spread or len(term.factors) > 1 or first.part or first.source >= width:
            parts.append(_Part(history.term(term, rows), term.factors))
    own = (summary for summary in summaries if summary.variable in (None, state))
    parts += [_Part(summary.terms[:, rows], adjustment=summary.adjustment) for summary in own]
    each = [part for part in parts for _ in part.table]
    return Design(
        table=np.vstack([part.table for part in parts], dtype=np.float32),
        lag=np.array([max((factor.lag for factor in part.factors), default=0) for part in each]),
        found=np.array([part.found for part in each]),
        nonlinear=np.array(
            [len(part.factors) > 1 or (len(part.table) > 1 and bool(part.factors)) for part in each]
        ),
        cells=[{(factor.source, factor.lag) for factor in part.factors} for part in each],
        adjustment=np.array([part.adjustment for part in each]),
    )


def mean_targets(history: History, state: int, rows: np.ndarray) -> np.ndarray:
    """The state, or for a category an indicator of each common value."""
    cell = Factor(state, 0)
    if history.names[state] not in history.panel.categories:
        return history.factor(cell, rows)
    codes = [each.part for each in history.indicators(cell)] or [1, 2]
    return (history.columns[state].code[rows] == np.array(codes)[:, None]).astype(np.float32)


def error_sizes(history: History, state: int, errors: np.ndarray) -> np.ndarray | None:
    """Return the target for the spread, or None for a discrete or mostly constant state."""
    column = history.columns[state]
    rests = np.bincount(column.code)[1:].max(initial=0) >= 0.4 * np.count_nonzero(column.known)
    if rests or column.is_discrete or history.names[state] in history.panel.categories:
        return None
    return np.minimum(np.abs(errors), ERROR_CLIP * np.abs(errors).mean())
