"""Links between the two ends: the conditional covariance of their features, and its noise level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from orderlib.estimate.ends import CURVE, LEVEL, RANDOM, SLOW, SPREAD, SWITCH, End, make_end
from orderlib.estimate.regressors.future import LEAST_ROWS
from orderlib.estimate.regressors.least_squares import squares
from orderlib.estimate.regressors.regress import Regressor

#: The aimed directions follow the B random ones, in this order.
AIMS = ("level", "own", "slow", "curve", "spread", "switch")
#: The chance that noise passes for memory at the true order, over all lags and directions.
FALSE_MEMORY = 0.002
#: A link comes close from this share of its noise level, which noise reaches about once in 100 runs.
NEAR_MISS = 0.85
#: A conditional correlation below this is no memory, however much data there are.
LEAST_CORRELATION = 0.03
#: The regressors are taken to have missed this share of the variance of the curved part that they found.
MISFIT = 0.01
#: Beyond this many pairs of variables, a switch is sought only in a variable's own past and the actions.
_MOST_SWITCHED_PAIRS = 150
_SWITCHES_KEPT = 3


@dataclass(frozen=True, eq=False)
class Link:
    """The strongest link in one direction at one lag."""

    products: np.ndarray  #: per row, scaled so that their sum over that of `weights` is the correlation
    weights: np.ndarray  #: per row, the number of pairs that are known
    error: float  #: the correlation's standard error
    noise: float  #: the level that its square must pass
    refined: bool
    target: int = -1  #: the state, or −1 for several
    source: int = -1

    @cached_property
    def totals(self) -> tuple[float, float]:
        """The sums of the products and of the weights."""
        weights = np.count_nonzero(self.weights) if self.weights.dtype == bool else self.weights.sum()
        return float(self.products.sum()), float(weights)

    @property
    def correlation(self) -> float:
        return self.totals[0] / max(self.totals[1], 1)


def bar(error: np.ndarray | float, bent: np.ndarray, chance: np.ndarray | float) -> np.ndarray:
    """The noise level of a squared correlation. `bent` is the product of its two features' values."""
    return np.maximum(-ndtri(chance / 2) * error, LEAST_CORRELATION) ** 2 + MISFIT**2 * bent


class Pairs:
    """Every feature of the future against every one of the past, at one lag."""

    def __init__(self, regressor: Regressor, future: End, past: End, lag: int, chance: float, count: int):
        self._regressor, self._future, self._count = regressor, future, count
        self._rows, self._chance = past.left.shape[1], chance / (len(AIMS) + 1)
        switched, tried = self._switches(past, lag)
        self._past = past = past + switched
        self.direction = self._directions(future, past, count)
        tests = np.bincount(self.direction[self.direction >= 0], minlength=count + len(AIMS))
        tests[:count], tests[count + AIMS.index("switch")] = tests[:count].sum(), tried
        self._chances = self._chance / np.maximum(tests, 1)[self.direction]
        self.correlation, self.error = self._score(slice(None), slice(None))

    @staticmethod
    def _directions(future: End, past: End, count: int) -> np.ndarray:
        """For each pair, the number of its direction, or −1 for a pair that is not tested."""
        u, v = future.kind[:, None], past.kind
        mean, plain = (u == LEVEL) | (u == CURVE), (v == LEVEL) | (v == SPREAD) | (v == CURVE)
        own = future.owner[:, None] == past.owner
        aimed = {
            "level": (u == LEVEL) & (v == LEVEL),
            "slow": (u == LEVEL) & (v == SLOW) & own,
            "curve": mean & plain,
            "spread": (u == SPREAD) & plain,
            "switch": mean & (v == SWITCH),
        }
        direction = np.select(list(aimed.values()), [count + AIMS.index(name) for name in aimed], -1)
        direction = np.where((u == RANDOM) & (v == RANDOM) & own, past.owner, direction)
        return np.where((future.free[:, None] > 0) & (past.free > 0), direction, -1)

    def _score(self, i: slice, j: slice) -> tuple[np.ndarray, np.ndarray]:
        """Correlations and their standard errors, for features i of the future and j of the past."""
        future, past = self._future, self._past
        u, v = future.left[i, : self._rows], past.left[j]
        u2, v2 = u * u, v * v
        u_known, v_known = future.known[i, : self._rows], past.known[j]
        if u_known.all() and v_known.all():
            rows, own_u, own_v = np.array(self._rows, dtype=float), squares(u)[:, None], squares(v)
        else:
            u_on, v_on = u_known.astype(np.float32), v_known.astype(np.float32)
            rows, own_u, own_v = u_on @ v_on.T, u2 @ v_on.T, u_on @ v2.T
        scale = np.maximum(own_u * own_v.astype(float), 1e-30)
        free = rows * np.minimum(future.kept[i, None], past.kept[j])
        # Rare events that happen never to coincide would make the robust variance far too small.
        variance = np.maximum(rows * (u2 @ v2.T) / scale, 1.0) / np.maximum(free, 1.0)
        enough = free >= LEAST_ROWS
        return np.where(enough, u @ v.T / np.sqrt(scale), 0.0), np.where(enough, np.sqrt(variance), 1.0)

    def _switches(self, past: End, lag: int) -> tuple[End, int]:
        """The few products of a past level and a later or equally old value that inform the future most."""
        window, future = self._regressor.window, self._future
        steps, p = window.steps, window.steps.panel.p
        first, second = (
            grid.ravel() for grid in np.meshgrid(future.of(LEVEL), past.of(LEVEL), indexing="ij")
        )
        narrow = len(first) <= _MOST_SWITCHED_PAIRS
        if not narrow:
            keep = (future.owner[first] == past.owner[second]) | (past.owner[second] >= p)
            first, second = first[keep], second[keep]
        tables = [window.gates(at, 0 if narrow or at == 1 else p) for at in range(1, lag + 1)]
        tables += [window.at(column.above[None], 0) for column in steps.context]
        gates = np.vstack([table[:, : self._rows] for table in tables])
        products = future.left[first, : self._rows]
        products *= past.left[second]
        sums = products @ gates.T
        least = squares(future.left[:, : self._rows])[first] * squares(past.left)[second] / self._rows
        products *= products
        scores = sums**2 / (np.maximum(products @ (gates * gates).T, least[:, None]) + 1e-30)
        pair, gate = np.unravel_index(
            np.argsort(-scores, axis=None, kind="stable")[:_SWITCHES_KEPT], scores.shape
        )
        chosen = second[pair]
        part = (past.left[chosen] * gates[gate], SWITCH, past.owner[chosen])
        ones = np.ones(len(chosen), dtype=bool)
        return make_end(self._regressor, [part], past.known[chosen], np.zeros(len(chosen)), ones), scores.size

    @property
    def noise(self) -> np.ndarray:
        return bar(self.error, np.outer(self._future.bent, self._past.bent), self._chances)

    @property
    def refined(self) -> np.ndarray:
        return np.outer(self._future.refined, self._past.refined)

    def refine(self, i: int, j: int) -> None:
        """One step of refining: the future first, as its misfit is behind false links at every lag."""
        if self._future.refined[i]:
            self._past.refine(self._regressor, j)
        self._future.refine(self._regressor, i)
        self.__dict__.pop("own_link", None)
        every, row, column = slice(None), slice(i, i + 1), slice(j, j + 1)
        self.correlation[row], self.error[row] = self._score(row, every)
        self.correlation[:, column], self.error[:, column] = self._score(every, column)

    def link(self, i: int, j: int, noise: float) -> Link:
        future, past = self._future, self._past
        products, known = self._products(i, j)
        owners = (-1, -1) if future.kind[i] == RANDOM else (int(future.owner[i]), int(past.owner[j]))
        refined = bool(future.refined[i] and past.refined[j])
        return Link(products, known, float(self.error[i, j]), noise, refined, *owners)

    def _products(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        known = self._future.known[i, : self._rows] & self._past.known[j]
        u, v, rows = self._future.left[i, : self._rows], self._past.left[j], np.count_nonzero(known)
        if rows < self._rows:
            u, v = u * known, v * known
        scale = rows / max(np.sqrt(float(np.dot(u, u)) * float(np.dot(v, v))), 1e-30)
        return u * v * np.float32(scale), known

    def own_pairs(self) -> list[tuple[int, int]]:
        """Each state's level with its own older level."""
        own = self._future.owner[:, None] == self._past.owner
        level = self.direction == self._count + AIMS.index("level")
        return [(i, j) for i, j in np.argwhere(own & level & (self.error < 1)).tolist()]

    @cached_property
    def own_link(self) -> Link | None:
        """Those pairs taken together, which shows memory that is faint in each variable."""
        pairs = self.own_pairs()
        if not pairs:
            return None
        products, weights = np.zeros((2, self._rows), dtype=np.float32)
        counts = []
        for pair in pairs:
            own, known = self._products(*pair)
            products += own
            weights += known
            counts.append(np.count_nonzero(known))
        (i, j), shares = np.transpose(pairs), np.array(counts) / sum(counts)
        kept = np.dot(shares, np.minimum(self._future.kept[i], self._past.kept[j]))
        variance = max(
            np.dot(products, products) / kept / float(sum(counts)) ** 2,
            np.sum((shares * self.error[i, j]) ** 2),
        )
        bent = np.dot(shares, np.sqrt(self._future.bent[i] * self._past.bent[j])) ** 2
        error = float(np.sqrt(variance))
        return Link(
            products, weights, error, float(bar(error, bent, self._chance)), bool(self.refined[i, j].all())
        )
