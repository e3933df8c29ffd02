"""The rows on which the diagnostics are computed: a bounded part of a panel, in two halves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.panel import Panel
from orderlib.estimate.split import deal

#: A sample has at most MOST_STEPS steps, and fewer where the window is wide, down to LEAST_STEPS.
MOST_STEPS, LEAST_STEPS = 40_000, 3_000
#: Steps × (columns of the longest window)² that a sample may hold.
WORK = 60_000_000
#: A panel that takes less work is split several times, up to this many.
MOST_SPLITS = 3
#: A larger panel is sampled in pieces of this many consecutive steps.
PIECE = 500
#: Each half needs this many windows.
LEAST_WINDOWS = 25
#: Neighbouring errors are summed in blocks of this many before their standard error is taken.
BLOCK = 25
#: Only so many state variables are forecast. All of them serve as predictors.
MOST_TARGETS = 24
#: Series at least this long are centred on their own level; in shorter ones that would add bias.
OWN_BASELINE_STEPS = 100


@dataclass(frozen=True, eq=False)
class Sample:
    """The steps that have K steps of history before them."""

    panel: Panel
    max_order: int
    ends: np.ndarray  #: their rows in the panel: those of half 0, then those of half 1
    halves: tuple[slice, slice]  #: of `ends`
    own_baselines: bool

    @property
    def targets(self) -> int:
        return min(self.panel.p, MOST_TARGETS)

    @property
    def by_patient(self) -> bool:
        """Whether no patient stands in both halves."""
        first, second = (self.panel.patient[self.ends[half]] for half in self.halves)
        return not len(np.intersect1d(first, second))

    @cached_property
    def _group_starts(self) -> np.ndarray:
        halves = np.array([half.start for half in self.halves])
        patients = np.flatnonzero(np.diff(self.panel.patient[self.ends])) + 1
        return np.union1d(halves, patients) if self.own_baselines else halves

    def history(self, values: np.ndarray, k: int) -> np.ndarray:
        """The k rows of `values` before each step, side by side, the latest first."""
        return np.hstack([values[self.ends - lag] for lag in range(1, k + 1)])

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Take off each half's mean, or each patient's within a half where series are long."""
        centred = values.astype(float)
        for own in np.split(centred, self._group_starts[1:]):
            own -= own.mean(axis=0)
        return centred


def draw_samples(panel: Panel, max_order: int, seed: int) -> list[Sample]:
    """Seeded splits of the complete stretches that can hold a window; none where there are too few."""
    try:
        panel = panel.complete()
    except InputError:
        return []
    rng = np.random.default_rng(seed)
    rows = np.flatnonzero(np.bincount(panel.segment)[panel.segment] > max_order)
    if not len(rows):
        return []
    affordable = WORK // (max_order * panel.x.shape[1]) ** 2
    most = int(np.clip(affordable, LEAST_STEPS, MOST_STEPS))
    if len(rows) > most:
        piece = np.arange(len(rows)) // PIECE
        rows = rows[np.isin(piece, rng.permutation(piece[-1] + 1)[: most // PIECE])]
    part = panel.take(rows)
    sizes = np.bincount(part.patient)
    own_baselines = bool(2 * sizes[sizes >= OWN_BASELINE_STEPS].sum() >= part.steps)
    samples = []
    for split in range(np.clip(affordable // len(rows), 1, MOST_SPLITS)):
        half = deal(part, 2, rng, turn=split > 0)
        ends = part.targets(max_order - 1, half)
        first, second = (ends[half[ends] == label] for label in (0, 1))
        if min(len(first), len(second)) >= LEAST_WINDOWS:
            halves = (slice(0, len(first)), slice(len(first), len(ends)))
            samples.append(Sample(part, max_order, np.r_[first, second], halves, own_baselines))
    return samples


def standard_error(values: np.ndarray) -> np.ndarray:
    """The standard error of each column's mean, where neighbouring rows may be correlated."""
    sums = np.add.reduceat(values - values.mean(axis=0), np.arange(0, len(values), BLOCK), axis=0)
    blocks = len(sums)
    return np.sqrt((sums**2).sum(axis=0) * blocks / max(blocks - 1, 1)) / len(values)
