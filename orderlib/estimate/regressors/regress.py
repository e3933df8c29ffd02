"""Regression on a window: least squares, the curved terms that the data ask for, then LightGBM."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.regressors.least_squares import Span, squares
from orderlib.estimate.regressors.pursuit import KNOTS, hinges, pursue
from orderlib.estimate.regressors.trees import Trees
from orderlib.estimate.regressors.window import Window

#: The chance that one round of selection takes a term that is only noise. That costs time, not accuracy.
FALSE_TERM = 0.02
#: Nor is a term taken that removes less of a squared error than this: it could fake no link.
LEAST_GAIN = 0.0005
#: Terms are added only while each has this many rows.
ROWS_PER_TERM = 6
_ROUNDS, _BLOCKS_A_ROUND, _MIXES = 6, 4, 4
#: A target gets a further round only if the last took this share off its squared error.
_WORTH_MORE = 0.01
#: A mix of a few columns is found well enough on this many rows.
_MOST_MIX_ROWS = 12_000
#: A column with less weight than this in a mix of variance 1 is not counted as part of it.
_LEAST_WEIGHT = 0.15
#: Products that one round may score. Past it, only those with the latest step or an action are.
_MOST_PRODUCTS = 20_000
#: The same for grids, which give each pair of values of two cells a level.
_MOST_GRIDS = 300
#: Bumps come in batches of these sizes, for as long as a batch takes a twentieth off the squared error.
_BUMPS, _BUMP_GAIN = (40, 80, 160, 320), 0.05
#: They go on regardless while the squared error is within this factor of leaving nothing to explain.
_NEARLY = 10
_MOST_BUMP_DIMENSIONS = 24


@dataclass(frozen=True, eq=False)
class Curve:
    """Curved terms that were taken into the span, and that belong to a few cells."""

    terms: np.ndarray
    cells: Sequence[int]  #: of the window's steps: those that matter to the terms
    lag: int  #: the oldest step that enters them at all


class Regressor:
    """Fitted on all rows of a window. Terms that one target has asked for serve all later ones."""

    def __init__(self, window: Window, shorter: "Regressor | None" = None) -> None:
        """With a regressor on a `shorter` window of the same rows, its terms are taken over."""
        self.window = window
        self.span = Span(len(window.rows))
        self.span.add(window.straight())
        self.straight = self.span.frozen()
        self.span.add(window.summaries())
        self.given = self.span.frozen()
        self.curved: list[Curve] = []
        if shorter is not None and len(shorter.span) > len(shorter.given):
            self.span.add(shorter.span.basis[len(shorter.given) :])
            self.curved = list(shorter.curved)
        self._taken: set[object] = set()
        self._variances: dict[int, np.ndarray] = {}

    def left(self, targets: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Residuals on the terms so far. Both tables have a row per target."""
        return self.span.residuals(targets, known)[0]

    def bent(self, targets: np.ndarray, left: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The variance that more than straight terms explain of each target, over that which is left."""
        straight, free = self.straight.residuals(targets, known)
        fewer = np.maximum(free - len(self.span) + len(self.straight), 1.0) / np.maximum(free, 1.0)
        return np.maximum(squares(straight) * fewer / np.maximum(squares(left), 1e-30) - 1, 0.0)

    def bend(self, targets: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals once the curved terms that help are added, and (targets, cells): which cells did."""
        used = np.zeros((len(targets), len(self.window.cells)), dtype=bool)
        left, active = self.left(targets, known), np.arange(len(targets))
        for _ in range(_ROUNDS):
            wanted = self._select(left[active])
            new = {}
            for i, chosen in zip(active, wanted, strict=True):
                for key, cells in chosen:
                    used[i, list(cells)] = True
                    if key not in self._taken:
                        new[key] = self._curve(self._terms(key), cells, cells)
            room = len(self.window.rows) // ROWS_PER_TERM - len(self.span)
            if not new or room <= 0:
                break
            self._taken.update(new)
            self.curved += new.values()
            self.span.add(np.vstack([curve.terms for curve in new.values()])[:room])
            before, left = squares(left), self.left(left, known)
            active = active[squares(left[active]) < (1 - _WORTH_MORE) * before[active]]
            if not len(active):
                break
        return left, used

    def mix(self, target: np.ndarray, known: np.ndarray) -> np.ndarray:
        """One target's residuals, once the curves along mixes of columns that help it are added."""
        rows = np.flatnonzero(known)
        rows = rows[:: -(-len(rows) // _MOST_MIX_ROWS) or 1]
        columns, sample = self.window.values.take(rows, axis=1), cache(lambda: self.span.on_rows(rows))
        plain = self.given.residuals(target[None], known[None])[0][0]
        left = self.left(target[None], known[None])[0]
        for _ in range(_MIXES if (len(self.span) + _MIXES * len(KNOTS)) * ROWS_PER_TERM < len(rows) else 0):
            found = pursue(sample, columns, plain[rows], left[rows], FALSE_TERM)
            if found is None:
                break
            terms = hinges(found @ self.window.values)
            sample().add(terms[:, rows])
            self.span.add(terms)
            self.curved.append(
                self._curve(terms, np.flatnonzero(np.abs(found) > _LEAST_WEIGHT), np.flatnonzero(found))
            )
            before, left = np.dot(left, left), self.left(target[None], known[None])[0]
            plain = left
            if np.dot(left, left) > (1 - _WORTH_MORE) * before:
                break
        return left

    def add_bumps(self, left: np.ndarray, known: np.ndarray, enough: np.ndarray) -> None:
        """Gaussian bumps follow a smooth law of many columns far more closely than trees do.

        They are added while they help some target whose squared error is still above `enough`.
        """
        points = self.window.values[: self.window.plain].astype(float)
        rows, error = points.shape[1], squares(left) / np.maximum(known.sum(axis=1) - len(self.span), 1)
        for batch in _BUMPS if len(points) <= _MOST_BUMP_DIMENSIONS else ():
            if (size := min(batch, rows // ROWS_PER_TERM - len(self.span))) <= 0:
                return
            centres = points[:, np.random.default_rng(size).choice(rows, size, replace=False)].T
            distance = squares(centres)[:, None] + squares(points.T) - 2 * np.dot(centres, points)
            self.span.add(np.exp(-distance / (2 * len(points))))
            left, free = self.span.residuals(left, known)
            before, error = error, squares(left) / np.maximum(free, 1.0)
            promising = (error < (1 - _BUMP_GAIN) * before) | (squares(left) < _NEARLY * enough)
            if not np.any(promising & (squares(left) > enough)):
                return

    def boost(self, left: np.ndarray, known: np.ndarray) -> np.ndarray:
        """What LightGBM leaves of one target's residuals."""
        short = len(self.window.rows) - len(left)
        fitted = self._trees.fitted(np.pad(left, (0, short)), np.pad(known, (0, short)))[: len(left)]
        return self.left((left - fitted)[None], known[None])[0]

    @cached_property
    def _trees(self) -> Trees:
        features = np.where(self.window.known, self.window.values, np.nan).T
        return Trees(features, rounds=30, num_leaves=12, learning_rate=0.5, max_bin=63, min_data_in_leaf=15)

    def _curve(self, terms: np.ndarray, mattering: Iterable[int], entering: Iterable[int]) -> Curve:
        cells = self.window.cells
        own = [i for i in mattering if cells[i].variable is not None]
        return Curve(terms, own, max((cells[i].lag for i in entering), default=0))

    def _product_variance(self, lead: np.ndarray) -> np.ndarray:
        if len(lead) not in self._variances:
            factors = self.window.factors[0]
            powers, rows = factors**2, factors.shape[1]
            variance = powers[lead] @ powers.T / rows - (factors[lead] @ factors.T / rows) ** 2
            self._variances[len(lead)] = np.where(variance > 1e-4, variance, np.inf)
        return self._variances[len(lead)]

    def _terms(self, key: tuple) -> np.ndarray:
        window, (kind, a, b) = self.window, key
        if kind == "curves":
            return window.blocks[a][0]
        if kind == "product":
            return (window.factors[0][a] * window.factors[0][b])[None]
        joint = window.joint_level(a, b)
        return joint == np.unique(joint)[:, None]

    def _select(self, left: np.ndarray) -> list[list[tuple]]:
        """For each target, the few terms whose score stands furthest above noise, with their cells."""
        window, rows = self.window, left.shape[1]
        blocks, (factors, cells) = window.blocks, window.factors
        unit = left / np.sqrt(np.maximum(squares(left), 1e-30))[:, None]
        lead = self._leading(len(left))
        grids = window.grids if len(left) * len(window.grids) <= _MOST_GRIDS else []
        chance = FALSE_TERM / (len(left) * (len(blocks) + len(grids) + len(lead) * len(factors) / 2 + 1))

        scores = [squares(unit @ terms[:, :rows].T) - chdtri(len(terms), chance) for terms, _ in blocks]
        for pair in grids:
            joint = window.joint_level(*pair)[:rows]
            counts = np.bincount(joint)
            sums = np.array([np.bincount(joint, target) for target in unit])
            scores.append(
                rows * sums**2 @ (1 / np.maximum(counts, 1)) - chdtri(np.count_nonzero(counts), chance)
            )
        offers = [(("curves", i, i), needs) for i, (_, needs) in enumerate(blocks)]
        offers += [(("grid", *pair), pair) for pair in grids]

        # A pair of leading factors would appear twice.
        every = np.arange(len(factors))
        variance = np.where(
            np.isin(every, lead) & (every < lead[:, None]), np.inf, self._product_variance(lead)
        )
        leading, wanted = factors[lead, :rows], []
        for target, excess in zip(unit, np.reshape(scores, (-1, len(left))).T, strict=True):
            products = ((leading * target) @ factors[:, :rows].T) ** 2 / variance
            excess = np.r_[excess, products.ravel() - chdtri(1, chance)] - LEAST_GAIN * rows
            passing, chosen = np.flatnonzero(excess > 0), []
            for i in passing[np.argsort(-excess[passing], kind="stable")[:_BLOCKS_A_ROUND]].tolist():
                if i < len(offers):
                    chosen.append(offers[i])
                else:
                    a, b = sorted(
                        (int(lead[(i - len(offers)) // len(every)]), (i - len(offers)) % len(every))
                    )
                    chosen.append((("product", a, b), (cells[a], cells[b])))
            wanted.append([each for each in chosen if self._holds_up(each[0], target)])
        return wanted

    def _holds_up(self, key: tuple, unit: np.ndarray) -> bool:
        """Whether terms also pass a test that allows for their lying where the target varies most."""
        products = self._terms(key)[:, : len(unit)] * unit
        score = np.sum(products.sum(axis=1) ** 2 / (squares(products) + 1e-30))
        return bool(score > chdtri(len(products), FALSE_TERM / 10))

    def _leading(self, targets: int) -> np.ndarray:
        """The factors that are tried with every other: as many as `targets` can afford."""
        cells, panel = self.window.factors[1], self.window.steps.panel
        latest = cells < len(panel.names)
        for lead in (cells >= 0, latest):
            if targets * lead.sum() * len(cells) <= _MOST_PRODUCTS:
                return np.flatnonzero(lead)
        return np.flatnonzero(latest & (cells >= panel.p))
