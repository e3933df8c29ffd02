"""What the regressors see of a window: its raw columns, smooth terms, and candidate splits."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from orderlib.estimate.panel import Panel, standardise

#: Series at least this long are centred on their own level; in shorter ones that would add bias.
OWN_BASELINE_STEPS = 100
_KNOTS = np.array([-0.9, -0.65, -0.35, 0.0, 0.35, 0.65, 0.9])  # on the rank scale, −1 to 1
_CUTS = np.arange(1, 8) / 8
_MOST_CATEGORIES = 100
_MOST_ACTION_LEVELS = 8
_MOST_COLUMNS_FOR_PRODUCTS = 10


@dataclass(frozen=True, eq=False)
class Window:
    """The rows of one window length m: first those of half 0, then those of half 1."""

    length: int  #: m
    future: np.ndarray  #: (n, p) S_{t+m}
    past: np.ndarray  #: (n, p + d) X_{t−1}
    raw: np.ndarray  #: (n, ·) the m steps between, latest first, and the context
    terms: np.ndarray  #: (n, ·) smooth functions of those, in blocks, the likeliest to matter first
    blocks: list[int]  #: the number of terms in each block
    cuts: np.ndarray  #: (n, ·) 1 where a column lies above one of its quantiles, else 0
    halves: tuple[slice, slice]
    starts: np.ndarray  #: first row of each group that has its own baseline


class Basis:
    """The terms of each step of one shard, computed once and shared by all window lengths."""

    def __init__(self, panel: Panel, labels: np.ndarray, shard: int) -> None:
        self._panel, self._labels, self._shard = panel, labels, shard
        self._rows = np.flatnonzero(labels // 2 == shard)
        self._own_baselines = has_own_baselines(panel)
        x = standardise(tame_outliers(panel.x[self._rows]))
        context, ranks = panel.context[self._rows], _ranks(x)
        self._x, self._context = np.asfortranarray(x), np.asfortranarray(context)
        self._size = np.asfortranarray(standardise(np.abs(ranks)))
        self._cuts, self._context_cuts = _cuts(x), _cuts(context)
        self._context_terms = np.asfortranarray(context_terms(context))
        self._latest_terms = [np.asfortranarray(terms) for terms in _latest_terms(x, ranks, panel.p)]

    def window(self, m: int) -> Window:
        """All stretches X_{t−1}, X_t … X_{t+m−1}, S_{t+m} that lie inside one half of the shard."""
        panel, p, width = self._panel, self._panel.p, self._x.shape[1]
        ends = panel.targets(m, self._labels)
        by_half = [ends[self._labels[ends] == 2 * self._shard + half] for half in (0, 1)]
        ends = np.concatenate(by_half)
        group = self._labels[ends] + 2 * panel.patient[ends] * self._own_baselines
        at = [np.searchsorted(self._rows, ends)]
        at += [at[0] - lag for lag in range(1, m + 2)]

        steps = [(self._x, rows) for rows in at[1 : m + 1]]
        context = [(self._context, rows) for rows in at]
        raw = _gather(steps + context)
        blocks = [(self._context_terms, at[0]), steps[0], *((terms, at[1]) for terms in self._latest_terms)]
        blocks += steps[1:] + context + [(self._size, rows) for rows in at[2 : m + 1]]
        # Each earlier step also enters multiplied by each of the latest actions.
        switched = [(j, step) for j in range(p, width) for step in steps[1:]]
        terms = _gather(blocks + [step for _, step in switched])
        for i, (j, _) in enumerate(reversed(switched)):
            stop = terms.shape[1] - i * width
            terms[:, stop - width : stop] *= raw[:, j, None]
        return Window(
            length=m,
            future=_gather([(self._x[:, :p], at[0])]),
            past=_gather([(self._x, at[m + 1])]),
            raw=raw,
            terms=terms,
            blocks=[table.shape[1] for table, _ in blocks if table.shape[1]] + [width] * len(switched),
            cuts=_gather([*((self._cuts, rows) for rows in at[1 : m + 1]), (self._context_cuts, at[0])]),
            halves=(slice(0, len(by_half[0])), slice(len(by_half[0]), len(ends))),
            starts=np.r_[0, np.flatnonzero(np.diff(group)) + 1],
        )


def _gather(parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The given rows of each table, side by side. Column-major, as all later work runs down columns."""
    found = np.empty((sum(table.shape[1] for table, _ in parts), len(parts[0][1])), dtype=parts[0][0].dtype)
    start = 0
    for table, rows in parts:
        table.T.take(rows, axis=1, out=found[start : start + table.shape[1]], mode="clip")
        start += table.shape[1]
    return found.T


def has_own_baselines(panel: Panel) -> bool:
    """Whether the typical step belongs to a series long enough to be centred on its own level."""
    sizes = np.bincount(panel.patient)
    return bool(2 * sizes[sizes >= OWN_BASELINE_STEPS].sum() >= panel.steps)


def tame_outliers(x: np.ndarray) -> np.ndarray:
    """Shrink values far outside a column's bulk. The map is one-to-one, so it keeps the Markov order."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    width = np.where(high > low, high - low, np.ptp(x, axis=0) + 1.0)
    inside = np.clip(x, low - width / 2, high + width / 2)
    return inside + np.sign(x - inside) * width / 4 * np.log1p(4 * np.abs(x - inside) / width)


def _ranks(x: np.ndarray) -> np.ndarray:
    """Mid-ranks, from −1 to 1."""
    return (2 * rankdata(x, axis=0) - 1) / len(x) - 1


def _cuts(x: np.ndarray) -> np.ndarray:
    above = [np.empty((len(x), 0), dtype=bool)]
    for column in x.T:
        top = column.max()
        levels = np.quantile(column, _CUTS, method="lower")
        # A column that mostly sits at its maximum is cut just below it.
        levels = np.minimum(levels, column[column < top].max(initial=column.min()))
        above.append(column[:, None] > np.unique(levels))
    return np.hstack(above).astype(np.float32, order="F")


def _hinges(ranks: np.ndarray) -> np.ndarray:
    """Terms that span the broken lines in one column's rank; a column with few values needs few."""
    levels = np.unique(ranks)
    knots = levels[1:-1] if len(levels) <= len(_KNOTS) else np.r_[-1.0, _KNOTS[levels[0] < _KNOTS]]
    if len(levels) > len(_KNOTS) and np.sum(ranks == levels[-1]) > 1:
        # A shared maximum is often special: a clock is about to wrap, or a sensor is at its limit.
        knots = np.r_[knots, levels[-2]]
    return standardise(np.maximum(ranks[:, None] - knots, 0.0))


def _latest_terms(x: np.ndarray, ranks: np.ndarray, p: int) -> list[np.ndarray]:
    """Curves and interactions of one step. They serve the latest step, which matters at every order."""
    terms = []
    for action in x[:, p:].T:
        levels = np.unique(action)
        gates = action[:, None] == levels[1:] if len(levels) <= _MOST_ACTION_LEVELS else action[:, None]
        terms.append((standardise(gates.astype(float))[:, :, None] * x[:, None, :p]).reshape(len(x), -1))
    terms += [_hinges(column) for column in ranks.T]
    if p <= _MOST_COLUMNS_FOR_PRODUCTS:
        left, right = np.triu_indices(p)
        terms.append(x[:, left] * x[:, right])
    return terms


def context_terms(context: np.ndarray) -> np.ndarray:
    """One level for each value of a context such as the hour of day; broken lines for any other."""
    if not context.shape[1]:
        return context
    values, category = np.unique(context.round(6) + 0.0, axis=0, return_inverse=True)
    if len(values) <= _MOST_CATEGORIES:
        return standardise((category.reshape(-1, 1) == np.arange(1, len(values))).astype(float))
    if context.shape[1] > 1:
        return np.hstack([context_terms(column[:, None]) for column in context.T])
    return np.hstack([context, _hinges(_ranks(context)[:, 0])])
