"""The default estimate of Γ for one order: squared conditional covariances of the next and older steps.

The steps and their reasons are in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orderlib.estimate.ends import Past, future_end
from orderlib.estimate.links import AIMS, FALSE_MEMORY, LEAST_CORRELATION, NEAR_MISS, Link, Pairs
from orderlib.estimate.regressors.future import LEAST_ROWS, predict_future
from orderlib.estimate.regressors.regress import Regressor
from orderlib.estimate.regressors.window import Steps, Window
from orderlib.estimate.settings import Cause

#: A further link is refined only if its first look promises this many times the excess confirmed so far.
LEAD = 2.0


@dataclass(frozen=True, eq=False)
class OrderFit:
    """What one shard says of one order. Arrays run over (the older lags searched, directions)."""

    k: int
    gamma: np.ndarray  #: Γ̂, with a first axis over the splits
    correlation: np.ndarray  #: over both halves
    error: np.ndarray  #: that correlation's standard error
    noise: np.ndarray  #: the level that Γ̂ must pass to count
    refined: np.ndarray  #: whether LightGBM regressed both conditional CFs; only such values enter Π
    target: np.ndarray  #: the state in the leading pair, or −1
    source: np.ndarray  #: the column of X in it, or −1
    rows: np.ndarray  #: (p,) the rows on which each state was tested at the nearest older lag
    unmet: tuple[tuple[int, str], ...] = ()  #: a state, and a variable too seldom known to be required for it
    determined: bool = False  #: whether the window leaves nothing to explain of some state

    @property
    def searched_lag(self) -> int:
        return self.k + len(self.noise)

    @property
    def excess(self) -> np.ndarray:
        """Γ̂ of the median split over its noise level, where LightGBM has confirmed it."""
        return np.maximum(np.median(self.gamma, axis=0) - self.noise, 0.0) * self.refined


def fit_order(
    steps: Steps, past: Past, k: int, given: Sequence[Cause], horizon: int, mu: np.ndarray, halves: np.ndarray
) -> OrderFit:
    """Test order k at every older lag that has rows enough. `halves` is (splits, n) of 0 and 1."""
    window, count = Window(steps, k, given, horizon), mu.shape[1]
    lags = [lag for lag in range(k + 1, horizon + 1) if window.count(lag) > LEAST_ROWS]
    if not lags:
        return _as_fit(k, [], np.zeros((len(halves), 0)), count, np.zeros(len(mu), dtype=int))
    regressor = Regressor(window)
    predicted = predict_future(regressor)
    future = future_end(regressor, predicted, mu)
    sides = window.at(halves, 0).astype(np.float32)
    found, confirmed = [], 0.0
    for lag in lags:
        # Most memory ends at the nearest older lag, so that gets half of the allowed error.
        chance = FALSE_MEMORY / 2 / (1 if lag == k + 1 else len(lags) - 1)
        pairs = Pairs(regressor, future, past.end(regressor, lag), lag, chance, count)
        confirmed = _confirm(pairs, sides, confirmed)
        leaders = _leaders(pairs, sides, count)
        if not leaders and not predicted.determined.any():
            break
        found.append(leaders)
    unmet = {(j, window.cells[i].name) for j, i in np.argwhere(predicted.unmet).tolist()}
    rows = predicted.known[:, : window.count(k + 1)].sum(axis=1)
    fit = _as_fit(k, found, sides, count, rows)
    return replace(fit, unmet=tuple(sorted(unmet)), determined=bool(predicted.determined.any()))


def _as_fit(
    k: int, found: list[dict[int, Link]], sides: np.ndarray, count: int, rows: np.ndarray
) -> OrderFit:
    """A direction that has nothing to test, as where the window determines the future, gets Γ̂ = 0."""
    shape = (len(found), count + len(AIMS))
    blank = Link(np.zeros(0), np.zeros(0), 0.0, LEAST_CORRELATION**2, False)
    links = [leaders.get(b, blank) for leaders in found for b in range(shape[1])]
    gamma = np.array([split_gamma(link, sides) for link in links]).T.reshape(len(sides), *shape)
    names = ("correlation", "error", "noise", "refined", "target", "source")
    values: dict = {name: np.reshape([getattr(link, name) for link in links], shape) for name in names}
    return OrderFit(k, gamma, rows=rows, **values)


def split_gamma(link: Link, sides: np.ndarray) -> np.ndarray:
    """For each split, the product of the two halves' correlations: an unbiased estimate of the square."""
    both = np.array([link.products, link.weights], dtype=np.float32)
    second = (sides[:, : both.shape[1]] @ both.T).astype(float)
    first = np.array(link.totals) - second
    rows = first[:, 1] * second[:, 1]
    # Where the rows all lie in one half, the square itself is all there is.
    usable = np.minimum(first[:, 1], second[:, 1]) >= LEAST_ROWS / 2
    return np.where(usable, first[:, 0] * second[:, 0] / np.maximum(rows, 1), link.correlation**2)


def _excess(link: Link, sides: np.ndarray) -> float:
    return float(np.median(split_gamma(link, sides))) - link.noise


def _confirm(pairs: Pairs, sides: np.ndarray, confirmed: float) -> float:
    """Refine links, strongest first. Only the largest excess over noise enters Π, so few need it."""
    while True:
        noise = pairs.noise
        excess = np.where(pairs.direction >= 0, pairs.correlation**2 - NEAR_MISS * noise, 0.0)
        for i, j in np.argwhere(pairs.refined & (excess > confirmed)):
            confirmed = max(confirmed, _excess(pairs.link(i, j, noise[i, j]), sides))
        excess[pairs.refined] = 0.0
        i, j = divmod(int(excess.argmax()), excess.shape[1])
        if excess[i, j] > LEAD * confirmed:
            pairs.refine(i, j)
            continue
        own = pairs.own_link
        if own is None or _excess(own, sides) <= LEAD * confirmed:
            return confirmed
        if own.refined:
            return _excess(own, sides)
        pairs.refine(*next(pair for pair in pairs.own_pairs() if not pairs.refined[pair]))


def _leaders(pairs: Pairs, sides: np.ndarray, count: int) -> dict[int, Link]:
    """In each direction, the refined link with the largest excess; or else the one closest to counting."""
    noise, found = pairs.noise, {}
    ratio = np.where(pairs.error < 1, pairs.correlation**2 / noise, -1.0)
    rank = ratio / (1 + np.abs(ratio))
    for i, j in np.argwhere(pairs.refined & (ratio > 1) & (pairs.direction >= 0)):
        excess = _excess(pairs.link(i, j, noise[i, j]), sides)
        rank[i, j] = 1 + excess if excess > 0 else rank[i, j]
    for b in np.unique(pairs.direction[(pairs.direction >= 0) & (ratio >= 0)]).tolist():
        i, j = divmod(int(np.where(pairs.direction == b, rank, -1.0).argmax()), rank.shape[1])
        found[b] = pairs.link(i, j, float(noise[i, j]))
    if own := pairs.own_link:
        found[count + AIMS.index("own")] = own
    return found
