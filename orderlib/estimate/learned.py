"""The learned test of one order: does LightGBM forecast held-out patients better with older steps?

The scan sees only what its features foresee. Here LightGBM regresses the cosine and the sine of the next
state's characteristic function on the last k steps, and on k + q + 1 steps. Γ(k, q, b) is the fall in their
squared error on the other half of the patients. Both fits start from the scan's regression on the window, so
that older steps get no credit for mending a poor fit of the newer ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orderlib.estimate.cells import SCANNED, Cell, weight_of
from orderlib.estimate.scan import LEAST_ERROR, Scan
from orderlib.panel.build import Panel
from orderlib.regression.folds import clusters, ratio_of_sums, sample, split_patients
from orderlib.regression.history import History
from orderlib.regression.least_squares import LEAST_ROWS
from orderlib.regression.next_state import NextState
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import CrossLearner
from orderlib.shares.design import sources_of

#: B, unless the settings give it. Only dependence in the states' joint law needs a direction that mixes them.
RANDOM_DIRECTIONS = 1
#: With fewer patients, the standard error is over so many pieces of time, as t would leave little power.
_CLUSTERS = 60


@dataclass(frozen=True, eq=False)
class LearnJob:
    """One split's cells for the order of `scan`."""

    scan: Scan
    split: int
    directions: int
    only: int | None  #: the one state to test, where the scan has already rejected the order

    @property
    def label(self) -> str:
        return f"learned test of k = {self.scan.job.k}, split {self.split + 1}"

    def run(self, panel: Panel) -> list[Cell]:
        job, following = self.scan.job, self.scan.next_state
        assert following is not None
        with one_thread():
            history = History(sample(panel, job.seed), job.given)
            rows = np.flatnonzero(history.depth >= job.k)
            halves = split_patients(history.panel, job.seed, self.split)
            lags = sorted({job.k + 1, min(job.k + job.reach + 1, self.scan.searched_lag)})
            weight = weight_of(len(set(following.owners)) + self.directions, True, len(lags))
            cells = []
            for b, state, targets, known in self._directions(following):
                known = known & (history.depth[rows] > job.k)
                sources = sources_of(history, state, following.mean_terms[state])
                falls = _falls(
                    history, sources, rows[known], targets[:, known], halves[rows[known]], job.k, lags
                )
                for lag, (fall, error, degrees) in zip(lags, falls, strict=True):
                    cells.append(
                        Cell(
                            len(SCANNED) + b, lag, fall, error, weight, b if b < panel.p else -1, -1, degrees
                        )
                    )
            return cells

    def _directions(self, following: NextState) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Each direction's number, its leading state, its targets and their known rows."""
        states, means = np.unique(following.owners, return_index=True)
        for j in states.tolist() if self.only is None else [self.only]:
            yield j, j, following.features[following.owners == j], following.known[j]
        # A random direction mixes the states that are known in most of the rows that any is.
        counts = following.known[states].sum(axis=1)
        mixed = 2 * counts > counts.max()
        known = following.known[states[mixed]].all(axis=0)
        rng = np.random.default_rng([self.scan.job.seed, 1])
        for b in range(self.directions if self.only is None and mixed.sum() > 1 else 0):
            mu = rng.standard_normal(mixed.sum())
            phase = (mu / np.linalg.norm(mu)) @ following.features[means[mixed]]
            parts = np.array([np.cos(phase), np.sin(phase)], dtype=np.float32)
            yield len(following.known) + b, int(states[mixed][np.abs(mu).argmax()]), parts, known


def _falls(
    history: History,
    sources: list[int],
    rows: np.ndarray,
    targets: np.ndarray,
    halves: np.ndarray,
    k: int,
    lags: list[int],
) -> Iterator[tuple[float, float, float]]:
    """For each lag, the fall in held-out squared error, its standard error and the degrees of freedom."""
    if min(np.bincount(halves, minlength=2)) < LEAST_ROWS:
        yield from [(0.0, 1.0, np.inf)] * len(lags)
        return
    targets = (targets - targets.mean(axis=1, keepdims=True)) / (targets.std(axis=1, keepdims=True) + 1e-12)
    units = clusters(history.panel.patient[rows], _CLUSTERS, _CLUSTERS)

    def learner(steps: int) -> CrossLearner:
        cells = history.cells(range(1, steps + 1), sources) + history.context(k) + history.leads(sources[:1])
        # Where older steps are absent, the longer fit can tell how young a series is. So both are told.
        age = np.minimum(history.depth[rows], lags[-1]).astype(np.float32)
        return CrossLearner(np.column_stack([history.features(cells, rows), age]), halves)

    def losses(target: np.ndarray, forecast: np.ndarray | float) -> np.ndarray:
        return np.bincount(units, (target - forecast) ** 2)

    short, baselines = learner(k), dict[int, np.ndarray]()
    for lag in lags:
        long, falls = learner(lag), np.zeros(units.max() + 1)
        for i, target in enumerate(targets):
            if (forecast := long.predict(target)).any():
                if i not in baselines:
                    baselines[i] = min(losses(target, 0.0), losses(target, short.predict(target)), key=np.sum)
                # A target on which the older steps do harm is no evidence against the others.
                fall = baselines[i] - losses(target, forecast)
                falls += fall if fall.sum() > 0 or len(targets) == 1 else 0
        share, error = ratio_of_sums(falls, np.bincount(units).astype(float))
        yield float(share), max(float(error), LEAST_ERROR / 10), float(len(falls) - 1)
