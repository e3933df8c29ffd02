"""The learned test of one order: does LightGBM forecast held-out patients better with older steps?

The scan finds only what its features express. Here LightGBM regresses the cosine and the sine of the next
state's characteristic function on the last k steps, and on k + q + 1 steps. Γ(k, q, b) is the fall in their
squared error on the other half of the patients. Both fits start from the scan's regression on the window, so
that older steps get no credit for mending a poor fit of the newer ones.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from orderlib.estimate.cells import SCANNED, Cell, weight_of
from orderlib.estimate.scan import Scan
from orderlib.panel.build import Panel
from orderlib.regression.folds import clusters, ratio_of_sums, sample, split_patients
from orderlib.regression.history import History
from orderlib.regression.least_squares import LEAST_ROWS
from orderlib.regression.next_state import NextState
from orderlib.regression.products import thinned
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import Learner
from orderlib.shares.design import sources_of

#: B, unless the settings give it. Only dependence in the states' joint law needs a direction that mixes them.
RANDOM_DIRECTIONS = 1


@dataclass(frozen=True, eq=False)
class LearnJob:
    """Runs the learned test in some directions, on every split, for the order of `scan`."""

    scan: Scan
    splits: int
    directions: tuple[int, ...]  #: a state's number for the direction along it; from p on, random ones
    among: int  #: how many directions the whole test has
    #: Whether the scan has rejected the order. Only the cell that could set Π is then fitted.
    for_pi: bool = False

    @property
    def label(self) -> str:
        return f"learned test of k = {self.scan.job.k}"

    def run(self, panel: Panel) -> list[list[Cell]]:
        job, following = self.scan.job, self.scan.next_state
        assert following is not None
        with one_thread():
            history = History(sample(panel, job.seed), job.given)
            in_window = np.flatnonzero(history.depth >= job.k)
            kept = np.flatnonzero(history.depth[in_window] > job.k)
            kept = kept[thinned(len(kept))]
            rows, longest = in_window[kept], min(job.k + job.reach + 1, self.scan.searched_lag)
            lags = [longest] if self.for_pi else sorted({job.k + 1, longest})
            halves = [split_patients(history.panel, job.seed, split)[rows] for split in range(self.splits)]

            @lru_cache(maxsize=len(lags) + 1)
            def learner(sources: tuple[int, ...], steps: int) -> Learner:
                cells = (
                    history.cells(range(1, steps + 1), sources)
                    + history.context(job.k)
                    + history.leads(sources)
                )
                # Missing older steps reveal a series' age to the longer fit, so both fits get that age.
                age = np.minimum(history.depth[rows], longest).astype(np.float32)
                return Learner(np.column_stack([history.features(cells, rows), age]))

            found: list[list[Cell]] = [[] for _ in halves]
            for b in self.directions:
                state, targets, known = self._direction(following, b)
                sources = tuple(sources_of(history, state, following.mean_terms[state]))
                blank = Cell(
                    len(SCANNED) + b, 0, 0.0, 1.0, weight_of(self.among, True, 2), b if b < panel.p else -1
                )
                for cells, half in zip(found, halves, strict=True):
                    contest = _Contest(
                        targets[:, kept], np.where(known[kept], half, -1), history.panel.patient[rows]
                    )
                    cells += [
                        contest.cell(replace(blank, lag=lag), learner(sources, job.k), learner(sources, lag))
                        for lag in lags
                    ]
            return found

    def _direction(self, following: NextState, b: int) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the direction's leading state, its targets and the rows in which they are known."""
        if b < len(following.known):
            return (
                b,
                following.features[following.owners == b][: 1 if self.for_pi else None],
                following.known[b],
            )
        # A random direction mixes the states that are known in most of the rows that any is.
        states, means = np.unique(following.owners, return_index=True)
        counts = following.known[states].sum(axis=1)
        mixed = np.flatnonzero(2 * counts > counts.max())
        rng = np.random.default_rng([self.scan.job.seed, b, 1])
        phase = rng.choice([-1, 1], len(mixed)) / np.sqrt(len(mixed)) @ following.features[means[mixed]]
        known = following.known[states[mixed]].all(axis=0)
        return (
            int(states[rng.choice(mixed)]),
            np.array([np.cos(phase), np.sin(phase)], dtype=np.float32),
            known,
        )


class _Contest:
    """Compares a short and a long history on one direction and split. Rows of half −1 are left out."""

    def __init__(self, targets: np.ndarray, halves: np.ndarray, patients: np.ndarray) -> None:
        self._halves, self._used = halves, halves >= 0
        self._enough = np.bincount(halves[self._used], minlength=2).min() >= LEAST_ROWS
        if self._enough:
            known = targets[:, self._used]
            self._targets = (targets - known.mean(axis=1, keepdims=True)) / (
                known.std(axis=1, keepdims=True) + 1e-12
            )
            self._units = clusters(patients[self._used])
        self._baselines: dict[int, np.ndarray] = {}

    def cell(self, blank: Cell, short: Learner, long: Learner) -> Cell:
        """Γ is the fall in held-out squared error, summed over the targets, each of which has variance 1."""
        if not self._enough:
            return blank
        counts = np.bincount(self._units).astype(float)
        falls = np.zeros(len(counts))
        for i, forecast in enumerate(long.held_out(self._targets, self._halves)):
            # Trees that do not even beat the window's regression have found nothing.
            if (losses := self._losses(i, forecast)).sum() < (start := self._losses(i, 0.0)).sum():
                if i not in self._baselines:
                    shorter = self._losses(i, short.held_out(self._targets[[i]], self._halves)[0])
                    self._baselines[i] = min(start, shorter, key=np.sum)
                falls += self._baselines[i] - losses
        share, error = ratio_of_sums(falls, counts)
        return replace(
            blank, estimate=float(share), error=max(float(error), 1 / counts.sum()), degrees=len(counts) - 1
        )

    def _losses(self, i: int, forecast: np.ndarray | float) -> np.ndarray:
        return np.bincount(self._units, ((self._targets[i] - forecast) ** 2)[self._used])
