"""Tests one order by the conditional correlations of the next state's features with those of older steps.

Under order k, a feature's residual given the last k steps is a martingale difference. So its sum of products
with any function of older steps is near normal with mean 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from orderlib.estimate.cells import SCANNED, Cell, weight_of
from orderlib.panel.build import Panel
from orderlib.regression.adjustments import Adjustment
from orderlib.regression.folds import sample
from orderlib.regression.history import Factor, History, Term
from orderlib.regression.least_squares import LEAST_ROWS, scores, squares
from orderlib.regression.next_state import CLEAR_T, LEAST_CORRELATION, NextState, phases, predict_next_state
from orderlib.regression.products import ProductSearch
from orderlib.regression.threads import one_thread
from orderlib.regression.window import Window

LEVEL, OWN, SLOW, CURVE, SPREAD, SWITCH = range(len(SCANNED))
#: The slow feature averages a state over about this many steps. It finds patients' levels that differ little.
SLOW_STEPS = 10
#: A floor on standard errors, so that no correlation much below `LEAST_CORRELATION` is significant.
LEAST_ERROR = LEAST_CORRELATION / 4
#: A Γ of so many times its critical value needs no second look.
BEYOND_DOUBT = 4
#: So many older values share their passes over the window's basis, which cost as much for few of them.
_SOLVED_TOGETHER = 48


@dataclass(frozen=True, eq=False)
class Scan:
    job: "ScanJob"
    searched_lag: int  #: k where no older lag could be tested
    terms: int  #: in the regression on the window
    cells: tuple[Cell, ...] = ()
    next_state: NextState | None = None  #: None where the window has too few rows
    #: Pairs of a state and a term of older steps that clearly predicts its mean.
    older: tuple[tuple[int, Term], ...] = ()
    nearest: np.ndarray | None = None  #: (p, p + d) the z of each state with each value at lag k + 1

    def __repr__(self) -> str:
        """Show only the job. It determines the scan, so it can stand for it in a cache key."""
        return f"Scan({self.job})"


@dataclass(frozen=True)
class ScanJob:
    k: int
    given: tuple[Adjustment, ...]
    max_order: int
    reach: int
    seed: int

    @property
    def horizon(self) -> int:
        return self.max_order + self.reach + 1

    @property
    def label(self) -> str:
        return ", ".join([f"scan of k = {self.k}", *self.given])

    def run(self, panel: Panel) -> Scan:
        with one_thread():
            history = History(sample(panel, self.seed), self.given)
            if np.count_nonzero(history.depth >= self.k) < self.k * history.width + LEAST_ROWS:
                return Scan(self, self.k, self.k * history.width)
            return _Scanner(self, Window(history, self.k)).scan()


class _Pair(NamedTuple):
    """A feature of the next state with one of older steps: the best of `tests` in the direction b."""

    b: int
    lag: int
    tests: int
    feature: int
    source: int
    values: np.ndarray
    known: np.ndarray
    term: Term | None = None  #: if the older feature is a product


class _Scanner:
    """Finds each direction's best pair of features with quick scores, and then tests it exactly."""

    def __init__(self, job: ScanJob, window: Window) -> None:
        self.job, self.window, self.history = job, window, window.history
        self.next = predict_next_state(window)
        self.known = self.next.known[self.next.owners]
        #: The states that are tested, and the first feature of each, which follows its mean.
        self.states, self.means = np.unique(self.next.owners, return_index=True)
        #: The share of each feature's degrees of freedom that the regression leaves.
        self.unspent = 1 - len(window.basis) / self.known.sum(axis=1)
        testable = self.next.known[self.states if len(self.states) else self.next.determined]
        depth, lags = self.history.depth[window.rows], range(job.k + 1, job.horizon + 1)
        rows = [np.sum(testable & (depth >= lag), axis=1).max(initial=0) for lag in lags]
        enough = rows[0] >= len(window.basis) + LEAST_ROWS
        self.lags = [lag for lag, count in zip(lags, rows, strict=True) if enough and count >= LEAST_ROWS]

    def scan(self) -> Scan:
        job, history = self.job, self.history
        blank = Scan(job, max(self.lags, default=job.k), len(self.window.basis), next_state=self.next)
        if not self.lags or not len(self.states):
            return blank
        pairs, cells, residuals = [self._slow()], list[Cell](), dict[Factor, np.ndarray]()
        older, nearest = list[tuple[int, Term]](), np.zeros((history.panel.p, history.width))
        for lag, values, known in self._older_values():
            z = np.abs(scores(self.next.features, values))
            pairs += self._leaders(lag, values, known, z)
            cells.append(own := self._own(lag, values, known))
            if lag == job.k + 1:
                nearest[self.states] = z[self.means]
            if lag <= job.max_order + 1:
                residuals |= dict(zip(history.cells([lag]), values, strict=True))
            for j, row in zip(self.states.tolist(), z[self.means], strict=True):
                sources = [int(row.argmax())] * bool(row.max() > CLEAR_T + 1) + [j] * own.rejects
                older += [(j, Term((Factor(source, lag),))) for source in sources]
        cells += self._judge(pairs)
        # The search of products is the costly part, and is not needed where the answer is beyond doubt.
        if not any(cell.gamma > BEYOND_DOUBT * cell.critical for cell in cells):
            cells += (judged := self._judge(pairs := self._switches(residuals)))
            for pair, cell in zip(pairs, judged, strict=True):
                if pair.term and cell.rejects and not self.next.of_spread[pair.feature]:
                    older.append((cell.target, pair.term))
        return replace(blank, cells=tuple(cells), older=tuple(older), nearest=nearest)

    def _older_values(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each lag, with its values' residuals and the rows on which they are known."""
        together = max(_SOLVED_TOGETHER // self.history.width, 1)
        for lags in (self.lags[i : i + together] for i in range(0, len(self.lags), together)):
            values, known = (np.split(table, len(lags)) for table in self._residuals(lags))
            yield from zip(lags, values, known, strict=True)

    def _residuals(self, lags: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """They are standardised, in the rows whose window holds the variable's newer values."""
        window, cells = self.window, self.history.cells(lags)
        known = self.history.known(cells, window.rows) & np.tile(window.own_past, (len(lags), 1))
        residuals = window.basis.residuals(self.history.values(cells, window.rows), known, iterations=3)
        variance = squares(residuals)[:, None] / np.maximum(known.sum(axis=1, keepdims=True), 1)
        known &= variance > 1e-8  # A value that the window determines leaves only rounding.
        return residuals * known / np.sqrt(variance + 1e-12, dtype=np.float32), known

    def _leaders(self, lag: int, values: np.ndarray, known: np.ndarray, z: np.ndarray) -> Iterator[_Pair]:
        """Yield each direction's best pair. The older features are the values, their sizes and cosines."""
        history, width = self.history, len(values)
        varied = [j for j in range(width) if len(history.columns[j].cosines)]
        cosines = [history.at(history.columns[j].cosines[:4], lag, self.window.rows) for j in varied]
        owners = np.r_[varied, np.repeat(varied, [len(table) for table in cosines])].astype(int)
        nonlinear, mask = np.vstack([phases(values, known)[1][varied], *cosines]), known[owners]
        nonlinear -= ((nonlinear * mask).sum(axis=1) / np.maximum(mask.sum(axis=1), 1))[:, None]
        nonlinear *= mask
        z, sources = np.hstack([z, np.abs(scores(self.next.features, nonlinear))]), [*range(width), *owners]
        direction = np.full(z.shape, CURVE)
        direction[self.means, :width], direction[self.next.of_spread] = LEVEL, SPREAD
        for b in np.unique(direction).tolist():
            i, j = divmod(int(np.where(direction == b, z, -1).argmax()), z.shape[1])
            feature, tests = values[j] if j < width else nonlinear[j - width], int(np.sum(direction == b))
            yield _Pair(b, lag, tests, i, int(sources[j]), feature.copy(), known[sources[j]])

    def _slow(self) -> _Pair:
        """Pair each state with its exponentially weighted mean, which pools lags too faint to see alone."""
        history, rows, lag, keep = self.history, self.window.rows, self.job.k + 1, 1 - 1 / SLOW_STEPS
        total = lfilter([1.0], [1.0, -keep], [history.columns[j].value for j in self.states], axis=1)
        start = np.searchsorted(history.panel.series, history.panel.series)
        total -= np.pad(total, ((0, 0), (1, 0)))[:, start] * keep ** (np.arange(len(start)) - start + 1)
        known = self.window.own_past[self.states] & (history.depth[rows] >= lag)
        slow = self.window.basis.residuals(history.at(total, lag, rows), known, iterations=3)
        best = np.abs(scores(self.next.features[self.means], slow).diagonal()).argmax()
        return _Pair(SLOW, lag, len(slow), self.means[best], int(self.states[best]), slow[best], known[best])

    def _own(self, lag: int, values: np.ndarray, known: np.ndarray) -> Cell:
        """Test all states against their own older values at once, to pool effects that are faint in each."""
        both = self.known[self.means] & known[self.states]
        first, second = self.next.features[self.means] * both, values[self.states] * both
        counts = both.sum(axis=1)
        weights = np.where(counts >= LEAST_ROWS, counts, 0) / max(counts.sum(), 1)
        products = (weights / np.sqrt(squares(first) * squares(second) + 1e-20)) @ (first * second)
        variance = max(np.dot(products, products), np.sum(weights**2 / np.maximum(counts, 1)))
        error = max(float(np.sqrt(np.mean(variance / self.unspent[self.means]))), LEAST_ERROR)
        return Cell(OWN, lag, float(products.sum()), error, weight_of(1, lag == self.lags[0], len(self.lags)))

    def _switches(self, residuals: dict[Factor, np.ndarray]) -> list[_Pair]:
        """The best product of an older value with one or two other values, for each lag that has one."""
        history, window, following = self.history, self.window, self.next
        search = ProductSearch(history, [*window.cells, *history.leads(), *residuals], window.rows, residuals)
        proposals, tests = [], 0
        others = np.setdiff1d(range(len(following.owners)), self.means)
        for members in (self.means, others)[: 1 + bool(len(others))]:
            found = search.propose(
                following.features[members], following.owners[members], 1.0, members is self.means
            )
            proposals += [(i, term) for i, terms in zip(members, found, strict=True) for term in terms]
            tests += 2 * search.tried  # A block of cosines holds several tests.
        best: dict[int, tuple[float, _Pair]] = {}
        for i, term in proposals:
            oldest = max(term.factors, key=lambda factor: factor.lag)
            known = history.known(term.factors, window.rows).all(axis=0) & window.own_past[oldest.source]
            table = search.table(term) * known
            z = np.abs(scores(following.features[[i]], table)[0])
            if term.lag not in best or z.max() > best[term.lag][0]:
                pair = _Pair(SWITCH, term.lag, tests, i, oldest.source, table[z.argmax()], known, term)
                best[term.lag] = z.max(), pair
        return [pair for _, pair in best.values()]

    def _judge(self, pairs: list[_Pair], refits: int = 10) -> list[Cell]:
        """Test each pair's correlation given the window, on the rows where both are known."""
        if not pairs:
            return []
        known = np.array([self.known[pair.feature] & pair.known for pair in pairs])
        older = self.window.basis.residuals(np.array([pair.values for pair in pairs]), known, iterations=5)
        cells = list(map(self._cell, pairs, older, known))
        # A narrow rejection may come from a misfit of the next state's feature, so that gets a closer fit.
        pair, cell = max(zip(pairs, cells, strict=True), key=lambda each: each[1].gamma / each[1].critical)
        if refits and cell.rejects and cell.gamma < BEYOND_DOUBT * cell.critical:
            feature, own = self.next.features[pair.feature], self.known[pair.feature]
            if self.window.pursue(feature, feature, own):
                feature[:] = self.window.basis.residuals(feature[None], own[None])[0]
                return self._judge(pairs, refits - 1)
        return cells

    def _cell(self, pair: _Pair, v: np.ndarray, known: np.ndarray) -> Cell:
        u, count = self.next.features[pair.feature] * known, np.count_nonzero(known)
        free, scale = count * self.unspent[pair.feature], float(np.dot(u, u)) * float(np.dot(v, v))
        correlation, error = 0.0, 1.0
        if free >= LEAST_ROWS and scale > 0 and np.dot(v, v) > 1e-6 * np.dot(pair.values, pair.values):
            correlation = float(np.dot(u, v) / np.sqrt(scale))
            error = max(float(np.sqrt(max(count * np.dot(u * u, v * v) / scale, 1.0) / free)), LEAST_ERROR)
        # The search of products covers all lags at once.
        weight = weight_of(pair.tests, pair.lag == self.lags[0] or pair.b == SWITCH, len(self.lags))
        target = int(self.next.owners[pair.feature])
        return Cell(pair.b, pair.lag, correlation, error, weight, target, pair.source)
