"""The regression on the last k steps: least squares, with the nonlinear terms that the data ask for."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from orderlib.regression.history import KNOTS, History, Term
from orderlib.regression.least_squares import Basis, scores, squares
from orderlib.regression.products import ProductSearch, thinned
from orderlib.regression.pursuit import pursue

#: The probability that a round of selection takes a term that is only noise. That costs time, not accuracy.
FALSE_TERM = 0.02
#: Terms are added only while each has this many rows.
_ROWS_PER_TERM = 6
#: A target gets more terms only while the last ones took this share off its squared error.
WORTH_MORE = 0.01


class Window:
    """The regression on the rows with k steps before them. A term selected for one target serves all."""

    def __init__(self, history: History, k: int) -> None:
        self.history, self.k = history, k
        self.rows = rows = np.flatnonzero(history.depth >= k)
        self.cells = history.cells(range(1, k + 1)) + history.context(k)
        self.values, self.known = history.values(self.cells, rows), history.known(self.cells, rows)
        holes = ~self.known[~self.known.all(axis=1)]
        summaries = (each.terms.take(rows, axis=1) for each in history.summaries)
        #: The basis of the linear terms and the adjustments alone.
        self.linear = Basis(np.vstack([self.values, np.ones(len(rows)), holes, *summaries], dtype=np.float32))
        self.basis = copy(self.linear)
        self._taken: set[Term] = set()

    @cached_property
    def own_past(self) -> np.ndarray:
        """(p + d, rows) whether the window holds all k values of each variable."""
        width = self.history.width
        return np.logical_and.reduce(self.known[: self.k * width].reshape(self.k, width, -1))

    @cached_property
    def _search(self) -> ProductSearch:
        return ProductSearch(self.history, self.cells + self.history.leads(), self.rows)

    @property
    def _room(self) -> int:
        return len(self.rows) // _ROWS_PER_TERM - len(self.basis)

    def add(self, terms: np.ndarray) -> None:
        self.basis.add(terms)

    def select(
        self, targets: np.ndarray, known: np.ndarray, owners: np.ndarray, triples: bool = True
    ) -> tuple[np.ndarray, list[list[Term]]]:
        """The residuals after forward selection, and the terms that each target asked for."""
        residuals, active = self.basis.residuals(targets, known), np.arange(len(targets))
        chosen: list[list[Term]] = [[] for _ in targets]
        while len(active) and self._room > 0:
            proposals = self._search.propose(residuals[active], owners[active], FALSE_TERM, triples)
            new = {term: self.history.term(term, self.rows) for terms in proposals for term in terms}
            for i, terms in zip(active, proposals, strict=True):
                chosen[i] += [
                    term for term in terms if term not in self._taken and _holds_up(new[term], residuals[i])
                ]
            if not (
                taken := [
                    term for term in new if term not in self._taken and any(term in each for each in chosen)
                ]
            ):
                break
            self._taken.update(taken)
            self.add(np.vstack([new[term] for term in taken])[: self._room])
            before, residuals = squares(residuals), self.basis.residuals(residuals, known)
            active = np.flatnonzero(squares(residuals) < (1 - WORTH_MORE) * before)
        return residuals, chosen

    def pursue(self, linear: np.ndarray, residuals: np.ndarray, known: np.ndarray) -> list[Term]:
        """Add the projections that help one target. `linear` holds its residuals after the linear terms."""
        rows = np.flatnonzero(known)
        rows = rows[thinned(len(rows))]
        values, linear, found = self.values[:, rows], linear[rows], list[Term]()
        while len(self.cells) > 1 and self._room >= len(KNOTS):
            weights, linear = pursue(values, linear)
            used = np.flatnonzero(weights)
            term = Term(tuple(self.cells[i] for i in used), tuple(weights[used].tolist()))
            table = self.history.term(term, self.rows)
            gained = Basis(self.basis.residuals(table, known[None], iterations=2))
            after = gained.residuals(residuals[None], np.array(True))[0]
            least = WORTH_MORE + chdtri(len(table) + len(used), FALSE_TERM) / len(rows)
            if not np.dot(after, after) < (1 - least) * np.dot(residuals, residuals):
                break
            self.add(table)
            found.append(term)
            residuals = after
        return found

    def effects(self, targets: np.ndarray, known: np.ndarray) -> np.ndarray:
        """(targets, cells) the robust t of each cell in the linear regression."""
        residuals, coefficients = self.linear.solve(targets, known)
        loadings = self.linear.loadings[:, : len(self.cells)].astype(np.float32)
        influence = (loadings.T @ self.linear.vectors) ** 2
        counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
        plain = np.outer(squares(residuals), influence.mean(axis=1))
        variance = np.maximum(residuals**2 @ influence.T, plain) * (len(self.rows) / counts) ** 2
        variance *= counts / np.maximum(counts - len(self.linear), 1)
        return coefficients @ loadings / np.sqrt(variance + 1e-12)


def _holds_up(table: np.ndarray, residuals: np.ndarray) -> bool:
    """Tell whether a term also passes a test that is robust to heteroscedasticity."""
    centred = table - table.mean(axis=1, keepdims=True)
    return bool(np.sum(scores(residuals[None], centred) ** 2) > chdtri(len(table), FALSE_TERM / 100))
