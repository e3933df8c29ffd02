"""Regression on a window: least squares, the curved terms that the data ask for, then LightGBM."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.regressors.least_squares import Span, residuals, squares
from orderlib.estimate.regressors.trees import Trees
from orderlib.estimate.regressors.window import Window

#: The chance that one round of selection takes a term that is only noise. That costs time, not accuracy.
FALSE_TERM = 0.02
#: Terms are added only while each has this many rows.
ROWS_PER_TERM = 6
_ROUNDS, _BLOCKS_A_ROUND = 6, 4
#: Products that one round may score. Past it, only those with the latest step or an action are.
_MOST_PRODUCTS = 20_000
#: Bumps come in batches of these sizes, for as long as a batch takes a third off the squared error.
_BUMPS, _BUMP_GAIN = (40, 80, 160, 320), 1 / 3
_MOST_BUMP_DIMENSIONS = 24


class Regressor:
    """Fitted on all rows of a window. Terms that one target has asked for serve all later ones."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self.span = Span(len(window.rows))
        self.span.add(window.straight())
        self.straight = copy(self.span)
        self.span.add(window.summaries())
        self.given = copy(self.span)
        self._taken: set[object] = set()
        self._batches = 0

    def left(self, targets: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Residuals on the terms so far. Both tables have a row per target."""
        return residuals(self.span, targets, known)[0]

    def bent(self, targets: np.ndarray, left: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The variance that more than straight terms have explained of each target, over that which is left."""
        straight, free = residuals(self.straight, targets, known)
        fewer = np.maximum(free - len(self.span) + len(self.straight), 1.0) / np.maximum(free, 1.0)
        return np.maximum(squares(straight) * fewer / np.maximum(squares(left), 1e-30) - 1, 0.0)

    def bend(self, targets: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals once the curved terms that help are added, and (targets, cells): which cells did."""
        used = np.zeros((len(targets), len(self.window.cells)), dtype=bool)
        left, active = self.left(targets, known), np.arange(len(targets))
        for _ in range(_ROUNDS):
            wanted = self._select(left[active], known[active])
            new = {}
            for i, chosen in zip(active, wanted, strict=True):
                for key, cells in chosen:
                    used[i, list(cells)] = True
                    if key not in self._taken:
                        new[key] = self._terms(key)
            room = len(self.window.rows) // ROWS_PER_TERM - len(self.span)
            if not new or room <= 0:
                break
            self._taken.update(new)
            self.span.add(np.vstack(list(new.values()))[:room])
            left, active = self.left(left, known), active[[bool(chosen) for chosen in wanted]]
        return left, used

    def add_bumps(self, left: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Gaussian bumps follow a smooth law of many columns far more closely than trees do."""
        points = self.window.values[: self.window.plain]
        if len(points) > _MOST_BUMP_DIMENSIONS:
            return left
        while self._batches < len(_BUMPS):
            size = _BUMPS[self._batches]
            if (len(self.span) + size) * ROWS_PER_TERM > points.shape[1]:
                break
            centres = points[:, np.random.default_rng(size).choice(points.shape[1], size, replace=False)]
            distance = squares(centres.T)[:, None] + squares(points.T) - 2 * centres.T.astype(float) @ points
            self.span.add(np.exp(-distance / (2 * len(points))))
            self._batches += 1
            before, left = squares(left), self.left(left, known)
            if np.all(squares(left) > (1 - _BUMP_GAIN) * before):
                self._batches = len(_BUMPS)
        return left

    def boost(self, left: np.ndarray, known: np.ndarray) -> np.ndarray:
        """What LightGBM leaves of one target's residuals."""
        short = len(self.window.rows) - len(left)
        fitted = self._trees.fitted(np.pad(left, (0, short)), np.pad(known, (0, short)))[: len(left)]
        return self.left((left - fitted)[None], known[None])[0]

    @cached_property
    def _trees(self) -> Trees:
        features = np.where(self.window.known, self.window.values, np.nan).T
        return Trees(features, rounds=30, num_leaves=12, learning_rate=0.5, max_bin=63, min_data_in_leaf=15)

    @cached_property
    def _product_variance(self) -> np.ndarray:
        factors = self.window.factors[0]
        powers, rows = factors**2, factors.shape[1]
        variance = np.dot(powers, powers.T) / rows - (np.dot(factors, factors.T) / rows) ** 2
        return np.where(variance > 1e-4, variance, np.inf)

    def _terms(self, key: int | tuple[int, int]) -> np.ndarray:
        factors = self.window.factors[0]
        return (
            self.window.blocks[key][0] if isinstance(key, int) else (factors[key[0]] * factors[key[1]])[None]
        )

    def _select(self, left: np.ndarray, known: np.ndarray) -> list[list[tuple]]:
        """For each target, the few blocks and products whose score stands furthest above noise."""
        window, rows = self.window, left.shape[1]
        blocks, (factors, cells) = window.blocks, window.factors
        unit = left / np.sqrt(np.maximum(squares(left), 1e-30))[:, None]
        lead = self._leading(len(left))
        chance = FALSE_TERM / (len(left) * (len(blocks) + len(lead) * len(factors) / 2 + 1))
        sizes = np.array([len(terms) for terms, _ in blocks], dtype=int)
        curves = np.array([squares(unit @ terms[:, :rows].T) for terms, _ in blocks]).reshape(-1, len(left))
        curves = curves.T - chdtri(sizes, chance)
        leading, variance = factors[lead, :rows], self._product_variance[lead]
        # A pair of leading columns appears twice.
        variance = np.where(
            np.isin(np.arange(len(factors)), lead) & (np.arange(len(factors)) < lead[:, None]),
            np.inf,
            variance,
        )
        wanted = []
        for target, excess in zip(unit, curves, strict=True):
            products = ((leading * target) @ factors[:, :rows].T) ** 2 / variance
            excess = np.r_[excess, products.ravel() - chdtri(1, chance)]
            chosen: list[tuple] = []
            for i in np.argsort(-excess, kind="stable")[:_BLOCKS_A_ROUND].tolist():
                if excess[i] <= 0:
                    break
                if i < len(blocks):
                    chosen.append((i, blocks[i][1]))
                else:
                    a, b = divmod(i - len(blocks), len(factors))
                    chosen.append((tuple(sorted((int(lead[a]), b))), (cells[lead[a]], cells[b])))
            wanted.append(chosen)
        return wanted

    def _leading(self, targets: int) -> np.ndarray:
        """The factors that are tried with every other: as many as `targets` can afford."""
        cells, panel = self.window.factors[1], self.window.steps.panel
        latest = cells < len(panel.names)
        for lead in (cells >= 0, latest):
            if targets * lead.sum() * len(cells) <= _MOST_PRODUCTS:
                return np.flatnonzero(lead)
        return np.flatnonzero(latest & (cells >= panel.p))
