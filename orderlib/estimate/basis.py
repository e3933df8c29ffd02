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

    future: np.ndarray  #: (n, p) S_{t+m}
    past: np.ndarray  #: (n, p + d) X_{t−1}
    raw: np.ndarray  #: (n, ·) the m steps between, latest first, and the context
    blocks: list[np.ndarray]  #: groups of smooth terms, the likeliest to matter first
    cuts: np.ndarray  #: (n, ·) 1 where a column lies above one of its quantiles, else 0
    halves: tuple[slice, slice]
    starts: np.ndarray  #: first row of each group that has its own baseline

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Take each group's mean off its rows."""
        sizes = np.diff(np.r_[self.starts, len(values)])
        means = np.add.reduceat(values, self.starts, axis=0) / sizes[:, None]
        return values - np.repeat(means, sizes, axis=0)


class Basis:
    """The terms of each step of one shard, computed once and shared by all window lengths."""

    def __init__(self, panel: Panel, labels: np.ndarray, shard: int) -> None:
        self._panel, self._labels, self._shard = panel, labels, shard
        self._rows = np.flatnonzero(labels // 2 == shard)
        self._own_baselines = has_own_baselines(panel)
        self.x = standardise(tame_outliers(panel.x[self._rows]))
        self.context = panel.context[self._rows]
        ranks = _ranks(self.x)
        self.size = standardise(np.abs(ranks))
        self.cuts = _cuts(self.x)
        self.context_cuts = _cuts(self.context)
        self.context_terms = _context_terms(self.context)
        self.latest_terms = _latest_terms(self.x, ranks, panel.p)

    def window(self, m: int) -> Window:
        """All stretches X_{t−1}, X_t … X_{t+m−1}, S_{t+m} that lie inside one half of the shard."""
        panel, p = self._panel, self._panel.p
        ends = panel.targets(m, self._labels)
        by_half = [ends[self._labels[ends] == 2 * self._shard + half] for half in (0, 1)]
        ends = np.concatenate(by_half)
        group = self._labels[ends] + 2 * panel.patient[ends] * self._own_baselines
        end = np.searchsorted(self._rows, ends)

        between = [end - lag for lag in range(1, m + 1)]
        steps = [self.x.take(rows, axis=0) for rows in between]
        context = np.hstack([self.context[end - lag] for lag in range(m + 2)])
        action = steps[0][:, p:, None]
        blocks = [self.context_terms[end], steps[0], *(terms[between[0]] for terms in self.latest_terms)]
        blocks += [*steps[1:], context]
        for rows, step in zip(between[1:], steps[1:], strict=True):
            blocks += [self.size.take(rows, axis=0), (action * step[:, None, :]).reshape(len(end), -1)]
        return Window(
            future=self.x[end, :p],
            past=self.x[end - m - 1],
            raw=np.hstack([*steps, context]),
            blocks=[block for block in blocks if block.shape[1]],
            cuts=np.hstack([*(self.cuts.take(rows, axis=0) for rows in between), self.context_cuts[end]]),
            halves=(slice(0, len(by_half[0])), slice(len(by_half[0]), len(end))),
            starts=np.r_[0, np.flatnonzero(np.diff(group)) + 1],
        )


def has_own_baselines(panel: Panel) -> bool:
    """Whether the typical step belongs to a series long enough to be centred on its own level."""
    sizes = np.bincount(panel.patient)
    return bool(2 * sizes[sizes >= OWN_BASELINE_STEPS].sum() >= panel.steps)


def tame_outliers(x: np.ndarray) -> np.ndarray:
    """Shrink values far outside a column's bulk logarithmically. The map is one-to-one, so the order stays."""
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
    return np.hstack(above).astype(np.float32)


def _hinges(ranks: np.ndarray) -> np.ndarray:
    """Terms that span the broken lines in one column's rank; a column with few values needs few."""
    levels = np.unique(ranks)
    knots = levels[1:-1] if len(levels) <= len(_KNOTS) else np.r_[-1.0, _KNOTS[_KNOTS > levels[0]]]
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


def _context_terms(context: np.ndarray) -> np.ndarray:
    """One level for each value of a context such as the hour of day; broken lines for any other."""
    if not context.shape[1]:
        return context
    values, category = np.unique(context.round(6) + 0.0, axis=0, return_inverse=True)
    if len(values) <= _MOST_CATEGORIES:
        return standardise((category.reshape(-1, 1) == np.arange(1, len(values))).astype(float))
    if context.shape[1] > 1:
        return np.hstack([_context_terms(column[:, None]) for column in context.T])
    return np.hstack([context, _hinges(_ranks(context)[:, 0])])
