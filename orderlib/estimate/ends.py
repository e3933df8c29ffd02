"""The two ends of a window as characteristic functions, less their regressions on the window.

A variable's phase is θ = arctan(e / scale) for its residual e. So sin θ rises with e and cos θ falls with
its size: the one carries memory in the mean, the other memory in the spread.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.signal import lfilter

from orderlib.estimate.regressors.future import CURVED, LEAST_ROWS, Future
from orderlib.estimate.regressors.least_squares import squares
from orderlib.estimate.regressors.regress import Regressor
from orderlib.estimate.regressors.window import Steps

#: The scale of a phase, in mean absolute residuals: two standard deviations of a normal one.
PHASE_SCALE = 2.5
#: Curves of each past variable, and of each next variable that has few values.
END_CURVES = 4
#: The slow feature averages a state over about this many steps, ending at the older end.
SLOW_STEPS = 10
#: A residual below this share of a variable's spread is rounding.
_ROUNDING = 1e-4
LEVEL, SPREAD, CURVE, SLOW, SWITCH, RANDOM = range(6)


@dataclass(eq=False)
class End:
    """Features of one end: a row each, and a column per row of the window that reaches this end."""

    raw: np.ndarray  #: before any regression
    left: np.ndarray  #: the residuals, and 0 where they are unknown
    known: np.ndarray
    free: np.ndarray  #: their degrees of freedom; 0 for a feature that cannot be tested
    kept: np.ndarray  #: those as a share of the known rows
    bent: np.ndarray  #: as in `Future`
    refined: np.ndarray  #: whether LightGBM has regressed the feature
    kind: np.ndarray  #: LEVEL, SPREAD, ...
    owner: np.ndarray  #: the column of X, or the number of the random direction

    def of(self, *kinds: int) -> np.ndarray:
        return np.flatnonzero(np.isin(self.kind, kinds) & (self.free > 0))

    def refine(self, regressor: Regressor, i: int) -> None:
        """Give feature i the curved terms that it asks for, and then LightGBM."""
        known = self.known[i]
        if self.refined[i]:
            self.left[i] = regressor.left(self.left[[i]], known[None])[0]
            return
        left = regressor.bend(self.left[[i]], known[None])[0]
        is_curved = regressor.bent(self.raw[[i]], left, known[None])[0] > CURVED
        self.left[i] = regressor.boost(regressor.mix(self.raw[i], known) if is_curved else left[0], known)
        self.bent[i] = max(self.bent[i], regressor.bent(self.raw[[i]], self.left[[i]], known[None])[0])
        self.refined[i] = True

    def __add__(self, other: "End") -> "End":
        return End(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))


def phases(left: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sin θ and cos θ."""
    size = np.abs(left).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    z = left / (PHASE_SCALE * size + 1e-30).astype(np.float32)[:, None]
    cosine = 1 / np.sqrt(1 + z * z)
    return z * cosine, cosine


def waves(directions: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The cosines, then the sines, along each column of `directions`, at a phase of variance about 1."""
    phase = (directions.T / np.sqrt(len(directions))).astype(np.float32) @ table
    return np.vstack([np.cos(phase), np.sin(phase)])


def future_end(regressor: Regressor, future: Future, mu: np.ndarray) -> End:
    window, p, count = regressor.window, len(mu), mu.shape[1]
    sine, cosine = phases(future.left, future.known)
    sine[future.determined] = 0
    parts = [(sine, LEVEL, np.arange(p)), (cosine, SPREAD, np.arange(p))]
    for j, column in enumerate(window.steps.columns[:p]):
        if column.levels:
            curves = window.at(column.curves[:END_CURVES], 0)
            parts.append((curves, CURVE, np.full(len(curves), j)))
    owner = np.concatenate([each for _, _, each in parts])
    known, bent = future.known[owner], future.bent[owner]
    live = ~future.determined[owner]
    # A random direction mixes the variables that are known in most of the rows that any is.
    often = 2 * future.known.sum(axis=1) > future.known.sum(axis=1).max()
    mixed = often & ~future.determined
    parts.append((waves(mu * mixed[:, None], PHASE_SCALE * sine), RANDOM, np.tile(np.arange(count), 2)))
    known = np.vstack([known, np.tile(future.known[mixed].all(axis=0), (2 * count, 1))])
    bent = np.r_[bent, np.full(2 * count, future.bent[mixed].max(initial=0.0))]
    live = np.r_[live, np.full(2 * count, mixed.any())]
    return make_end(regressor, parts, known, bent, live)


class Past:
    """The features of each step as the older end, before any regression."""

    def __init__(self, steps: Steps, nu: np.ndarray) -> None:
        curves = [column.curves[:END_CURVES] for column in steps.columns]
        self._curves = np.vstack(curves)
        self._owner = np.repeat(np.arange(len(curves)), [len(each) for each in curves])
        self._slow = _fading_mean(steps)
        self._often = 2 * steps.known.sum(axis=1) > steps.known.sum(axis=1).max()
        self._waves = waves(nu * self._often[:, None], steps.x)

    def end(self, regressor: Regressor, lag: int) -> End:
        """An older value tests for memory only in rows whose window holds all the newer ones."""
        window = regressor.window
        steps, width, count = window.steps, len(window.steps.x), len(self._waves) // 2
        known = window.at(steps.known, lag) & window.own_past_known()[:, : window.count(lag)]
        values = window.at(steps.x, lag)
        level = regressor.left(values, known)
        varied = np.array([j for j, column in enumerate(steps.columns) if len(column.curves)], dtype=int)
        parts = [
            (values, LEVEL, np.arange(width)),
            (phases(level[varied], known[varied])[1], SPREAD, varied),
            (window.at(self._curves, lag), CURVE, self._owner),
            (window.at(self._slow, lag), SLOW, np.arange(len(self._slow))),
            (window.at(self._waves, lag), RANDOM, np.tile(np.arange(count), 2)),
        ]
        owner = np.r_[np.arange(width), varied, self._owner, np.arange(len(self._slow))]
        live = squares(level) > _ROUNDING**2 * known.sum(axis=1)
        live = np.r_[live[owner], np.full(2 * count, True)]
        known = np.vstack([known[owner], np.tile(known[self._often].all(axis=0), (2 * count, 1))])
        return make_end(regressor, parts, known, np.zeros(len(known)), live)


def _fading_mean(steps: Steps) -> np.ndarray:
    """(p, n) each state's sum over its series so far, with weights that fade by 1 / SLOW_STEPS a step."""
    panel, keep = steps.panel, 1 - 1 / SLOW_STEPS
    total = lfilter([1.0], [1.0, -keep], steps.x[: panel.p], axis=1)
    start = np.searchsorted(panel.series, panel.series)
    before = np.pad(total, ((0, 0), (1, 0)))[:, start]
    return ((total - before * keep ** (np.arange(panel.steps) - start + 1)) / SLOW_STEPS).astype(np.float32)


def make_end(
    regressor: Regressor, parts: list[tuple], known: np.ndarray, bent: np.ndarray, live: np.ndarray
) -> End:
    """`parts` holds tables of features, each with its kind and its rows' owners."""
    raw = np.vstack([table for table, _, _ in parts])
    left, free = regressor.span.residuals(raw, known)
    live = live & (free >= LEAST_ROWS) & (squares(left) > 1e-10 * free)
    kind = np.concatenate([np.full(len(table), each) for table, each, _ in parts])
    owner = np.concatenate([each for _, _, each in parts])
    free = np.where(live, free, 0.0)
    kept = free / np.maximum(np.bitwise_count(np.packbits(known, axis=1)).sum(axis=1), 1)
    return End(raw, left, known, free, kept, bent, np.zeros(len(raw), dtype=bool), kind, owner)
