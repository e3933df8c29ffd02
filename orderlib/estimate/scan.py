"""The scan of one order: conditional correlations of the next state's features with features of older steps.

Under order k, a feature's residual given the last k steps is a martingale difference. So its sum of products
with any function of older steps is near normal with mean 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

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
#: The slow feature averages a state over about this many steps, ending at the nearest older lag.
SLOW_STEPS = 10
#: No standard error is taken to be smaller, so that the least correlation stays below the critical value.
LEAST_ERROR = LEAST_CORRELATION / 4
#: A Γ of so many times its critical value needs no second look.
BEYOND_DOUBT = 4


@dataclass(frozen=True, eq=False)
class Scan:
    """It follows from its job alone, so only that shows in its `repr`."""

    job: "ScanJob"
    searched_lag: int = field(repr=False)  #: k where no older lag could be tested
    terms: int = field(default=0, repr=False)  #: in the regression on the window
    cells: tuple[Cell, ...] = field(default=(), repr=False)
    next_state: NextState | None = field(default=None, repr=False)  #: None where the window has too few rows
    #: For each state, the older values that clearly inform its mean.
    older: tuple[tuple[Term, ...], ...] = field(default=(), repr=False)
    #: (p, p + d) the correlation of each state with each value at the nearest older lag.
    nearest: np.ndarray | None = field(default=None, repr=False)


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


@dataclass(frozen=True, eq=False)
class _Pair:
    """A feature of the next state with one of older steps: the best of `tests` in its direction."""

    b: int
    lag: int
    z: float
    tests: int
    feature: int
    source: int
    values: np.ndarray
    known: np.ndarray


class _Scanner:
    def __init__(self, job: ScanJob, window: Window) -> None:
        self.job, self.window, self.history = job, window, window.history
        self.next = predict_next_state(window)
        self.known = self.next.known[self.next.owners]
        testable = self.next.known[self.next.owners if len(self.next.owners) else self.next.determined]
        depth = self.history.depth[window.rows]
        self.lags = [
            lag
            for lag in range(job.k + 1, job.horizon + 1)
            if np.sum(testable & (depth >= lag), axis=1).max(initial=0)
            >= LEAST_ROWS + len(window.basis) * (lag == job.k + 1)
        ]
        self.lags = self.lags if job.k + 1 in self.lags else []
        #: The first feature of each tested state, which follows its mean.
        self.means = np.unique(self.next.owners, return_index=True)[1]

    def scan(self) -> Scan:
        job, history, owners = self.job, self.history, self.next.owners
        searched = max(self.lags, default=job.k)
        if not self.lags or not len(owners):
            return Scan(job, searched, len(self.window.basis), next_state=self.next)
        pairs, cells, residuals = [self._slow()], list[Cell](), dict[Factor, np.ndarray]()
        older: list[list[Term]] = [[] for _ in range(history.panel.p)]
        nearest = np.zeros((history.panel.p, history.width))
        for lag in self.lags:
            values, known = self._older_values(lag)
            z = scores(self.next.features, values)
            pairs += self._leaders(lag, values, known, z)
            cells += [own := self._own(lag, values, known)]
            if lag <= job.max_order + 1:
                deviation = np.sqrt(
                    squares(values) / np.maximum(known.sum(axis=1), 1) + 1e-12, dtype=np.float32
                )
                residuals |= dict(zip(history.cells([lag]), values / deviation[:, None], strict=True))
            if lag == job.k + 1:
                nearest[owners[self.means]] = z[self.means]
            for j, row in zip(owners[self.means].tolist(), np.abs(z[self.means]), strict=True):
                sources = [int(row.argmax())] * bool(row.max() > CLEAR_T + 1) + [j] * own.rejects
                older[j] += [Term((Factor(source, lag),)) for source in sources]
        cells += self._judge(pairs)
        # The search of products is the costly part, and is not needed where the answer is beyond doubt.
        if not any(cell.gamma > BEYOND_DOUBT * cell.critical for cell in cells):
            cells += self._judge(list(self._switches(residuals)))
        return Scan(
            job, searched, len(self.window.basis), tuple(cells), self.next, tuple(map(tuple, older)), nearest
        )

    def _older_values(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Their residuals, in the rows whose window holds all the newer values of the same variable."""
        window, cells = self.window, self.history.cells([lag])
        known = self.history.known(cells, window.rows) & window.own_past
        residuals = window.basis.residuals(self.history.values(cells, window.rows), known, iterations=3)
        # A value that the window determines leaves only rounding.
        known &= (squares(residuals) > 1e-8 * known.sum(axis=1))[:, None]
        return residuals * known, known

    def _leaders(self, lag: int, values: np.ndarray, known: np.ndarray, z: np.ndarray) -> Iterator[_Pair]:
        """The best pair in each direction. The older features are the values, their sizes and cosines."""
        history, width, rows = self.history, len(values), self.window.rows
        varied = [j for j in range(width) if len(history.columns[j].cosines)]
        tables = [
            phases(values, known)[1][varied],
            *(history.at(history.columns[j].cosines[:4], lag, rows) for j in varied),
        ]
        sources = np.r_[
            np.arange(width), varied, np.repeat(varied, [len(table) for table in tables[1:]])
        ].astype(int)
        nonlinear, mask = np.vstack(tables), known[sources[width:]]
        nonlinear -= (nonlinear * mask).sum(axis=1, keepdims=True) / np.maximum(
            mask.sum(axis=1, keepdims=True), 1
        )
        nonlinear *= mask
        size = np.abs(np.hstack([z, scores(self.next.features, nonlinear)]))
        is_linear = np.isin(np.arange(len(size)), self.means)[:, None] & (np.arange(len(sources)) < width)
        direction = np.where(self.next.of_spread[:, None], SPREAD, np.where(is_linear, LEVEL, CURVE))
        for b in np.unique(direction).tolist():
            i, j = divmod(int(np.where(direction == b, size, -1).argmax()), size.shape[1])
            feature = values[j] if j < width else nonlinear[j - width]
            yield _Pair(
                b,
                lag,
                size[i, j],
                int(np.sum(direction == b)),
                i,
                int(sources[j]),
                feature.copy(),
                known[sources[j]],
            )

    def _slow(self) -> _Pair:
        """Each state against its own fading mean, which gathers what is too faint at any one lag."""
        history, rows, lag, keep = self.history, self.window.rows, self.job.k + 1, 1 - 1 / SLOW_STEPS
        states, series = self.next.owners[self.means], history.panel.series
        total = lfilter([1.0], [1.0, -keep], [history.columns[j].value for j in states], axis=1)
        start = np.searchsorted(series, series)
        total -= np.pad(total, ((0, 0), (1, 0)))[:, start] * keep ** (np.arange(len(series)) - start + 1)
        known = self.window.own_past[states] & (history.depth[rows] >= lag)
        slow = self.window.basis.residuals(history.at(total, lag, rows), known, iterations=3)
        z = np.abs(scores(self.next.features[self.means], slow).diagonal())
        best = int(z.argmax())
        return _Pair(
            SLOW, lag, z[best], len(states), self.means[best], int(states[best]), slow[best], known[best]
        )

    def _own(self, lag: int, values: np.ndarray, known: np.ndarray) -> Cell:
        """Each state against its own older value, all together. That shows what is faint in each variable."""
        states = self.next.owners[self.means]
        both = self.known[self.means] & known[states]
        first, second, counts = self.next.features[self.means] * both, values[states] * both, both.sum(axis=1)
        weights = np.where(counts >= LEAST_ROWS, counts, 0) / max(counts.sum(), 1)
        products = (weights / np.sqrt(squares(first) * squares(second) + 1e-20)) @ (first * second)
        variance = max(
            np.dot(products, products), np.sum(weights**2 / np.maximum(counts, 1))
        ) / self._unspent(self.means)
        error = max(float(np.sqrt(variance.mean())), LEAST_ERROR)
        return Cell(OWN, lag, float(products.sum()), error, weight_of(1, lag == self.lags[0], len(self.lags)))

    def _switches(self, residuals: dict[Factor, np.ndarray]) -> Iterator[_Pair]:
        """The best product of an older value with one or two other values, for each lag that has one."""
        history, window, features = self.history, self.window, self.next.features
        search = ProductSearch(history, [*window.cells, *history.leads(), *residuals], window.rows, residuals)
        best: dict[int, _Pair] = {}
        tests = 0
        for group, triples in ((~self.next.of_spread, True), (self.next.of_spread, False)):
            members = np.flatnonzero(group)
            proposals = (
                search.propose(features[members], self.next.owners[members], 1.0, triples)
                if len(members)
                else []
            )
            tests += search.tried
            for i, term in ((i, term) for i, terms in zip(members, proposals, strict=True) for term in terms):
                older = [factor for factor in term.factors if factor.lag > window.k]
                needed = [
                    *history.known(term.factors, window.rows),
                    *(window.own_past[each.source] for each in older),
                ]
                known = np.logical_and.reduce(needed)
                table = search.table(term) * known
                z = np.abs(scores(features[[i]], table)[0])
                if term.lag not in best or z.max() > best[term.lag].z:
                    source = max(older, key=lambda factor: factor.lag).source
                    best[term.lag] = _Pair(
                        SWITCH, term.lag, z.max(), 0, int(i), source, table[z.argmax()], known
                    )
        # The search covers all lags at once, and each of its blocks of cosines holds several tests.
        return (replace(pair, tests=2 * tests) for pair in best.values())

    def _unspent(self, features: np.ndarray) -> np.ndarray:
        """The share of each feature's degrees of freedom that the regression leaves."""
        return np.maximum(1 - len(self.window.basis) / self.known[features].sum(axis=-1), 0.01)

    def _judge(self, pairs: list[_Pair]) -> list[Cell]:
        """Each pair's correlation on the rows where both are known, given the window."""
        if not pairs:
            return []
        window, features = self.window, np.array([pair.feature for pair in pairs])
        known = self.known[features] & np.array([pair.known for pair in pairs])
        older = window.basis.residuals(np.array([pair.values for pair in pairs]), known, iterations=5)
        following = self.next.features[features] * known
        cells = self._cells(pairs, following, older, known)
        # A narrow rejection may come from a misfit of the next state's feature, so that gets a closer fit.
        i = max(range(len(cells)), key=lambda i: cells[i].gamma / cells[i].critical)
        if cells[i].rejects and cells[i].gamma < BEYOND_DOUBT * cells[i].critical:
            feature, own = self.next.features[features[i]], self.known[features[i]]
            if window.pursue(feature, feature, own):
                self.next.features[features[i]] = window.basis.residuals(feature[None], own[None])[0]
                return self._judge(pairs)
        return cells

    def _cells(
        self, pairs: list[_Pair], following: np.ndarray, older: np.ndarray, known: np.ndarray
    ) -> list[Cell]:
        cells = []
        for pair, u, v, count in zip(pairs, following, older, known.sum(axis=1), strict=True):
            free = count * self._unspent(np.array(pair.feature))
            scale = float(np.dot(u, u)) * float(np.dot(v, v))
            correlation, error = 0.0, 1.0
            if free >= LEAST_ROWS and np.dot(v, v) > 1e-6 * np.dot(pair.values, pair.values) and scale > 0:
                correlation = float(np.dot(u, v) / np.sqrt(scale))
                error = max(
                    float(np.sqrt(max(count * np.dot(u * u, v * v) / scale, 1.0) / free)), LEAST_ERROR
                )
            nearest = pair.lag == self.lags[0] or pair.b == SWITCH
            weight = weight_of(pair.tests, nearest, len(self.lags))
            cells.append(
                Cell(
                    pair.b,
                    pair.lag,
                    correlation,
                    error,
                    weight,
                    int(self.next.owners[pair.feature]),
                    pair.source,
                )
            )
        return cells
