"""The share of a forecast error that older steps would remove, with its interval over patients."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, stdtrit

from orderlib.estimate.shares.losses import Losses
from orderlib.estimate.shares.remembered import Kind
from orderlib.panel.build import Panel

#: Past the lag where memory ended, a share that noise would reach with this chance is given as 0.
_NOISE_CHANCE = 0.01


@dataclass(frozen=True)
class Remembered:
    """A past variable that informs a next state. Lag 1 is the step just before it."""

    source: str
    lag: int
    target: str
    kind: Kind  #: whether it informs the state's level or its spread
    share: float  #: of the squared error that there would be without it
    noise: float


@dataclass(frozen=True, eq=False)
class Shares:
    """Arrays (3, K, p) hold the estimate and the ends of its 95% interval. NaN is unknown."""

    states: tuple[str, ...]  #: the p states as they were given, with those that the estimate did not use
    level: np.ndarray  #: of the squared error
    spread: np.ndarray  #: of the squared error in forecasting the error's size
    error: np.ndarray  #: (K, p) root mean squared error after k steps, in the variable's own unit
    baseline: np.ndarray  #: (p,) the same with no history
    remembered: tuple[Remembered, ...]  #: the strongest first
    rows: int  #: the most steps behind any share
    by_patient: bool  #: whether the interval is over patients, or else over pieces of time

    def sufficient_order(self, tolerance: float) -> int | None:
        """The least k at which no variable's share is above `tolerance`."""
        share = self.level[0]
        enough = ~np.isnan(share).all(axis=1) & ~(share > tolerance).any(axis=1)
        return int(enough.argmax()) + 1 if enough.any() else None


def interval(short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """1 − ΣB/ΣA and its interval, from losses A and B that have the units along their last axis."""
    total, units = short.sum(axis=-1), np.count_nonzero(short, axis=-1)
    total = np.where((total > 0) & (units > 1), total, np.nan)
    share = 1 - long.sum(axis=-1) / total
    pulls = (short - long - share[..., None] * short) / total[..., None]
    free = np.maximum(units - 1, 1)
    half = stdtrit(free, 0.975) * np.sqrt(units / free * np.sum(pulls**2, axis=-1))
    return np.clip([share, share - half, share + half], 0.0, 1.0)


def shares_from(losses: Losses, panel: Panel, ended_at: int | None) -> Shares:
    """`ended_at` is the order from which the search found no more memory, if there is one."""
    found = interval(losses.short, losses.long)
    if ended_at is not None:
        terms = np.maximum(losses.terms, 1)
        is_noise = found[0] * losses.rows < chdtri(terms, _NOISE_CHANCE / panel.p) - terms
        is_noise[:, : ended_at - 1] = False
        found[:2, is_noise] = 0.0
    rows = np.where(losses.rows[0] > 0, losses.rows[0], np.nan)
    error = np.sqrt(losses.short[0].sum(axis=-1) / rows) * losses.unit

    def as_given(values: np.ndarray) -> np.ndarray:
        columns = [
            panel.state_names.index(name) if name in panel.state_names else -1 for name in panel.offered
        ]
        return np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)[..., columns]

    names = panel.names
    remembered = [
        Remembered(names[each.source], each.lag, names[each.target], each.kind, each.share, each.noise)
        for each in sorted(losses.memories, key=lambda each: -each.share)
    ]
    return Shares(
        states=panel.offered,
        level=as_given(found[:, 0]),
        spread=as_given(found[:, 1]),
        error=as_given(error),
        baseline=as_given(np.sqrt(np.maximum(losses.variance, 0.0)) * losses.unit),
        remembered=tuple(remembered),
        rows=int(losses.rows.max()),
        by_patient=losses.by_patient,
    )
