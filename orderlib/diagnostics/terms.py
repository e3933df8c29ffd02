"""The terms with which the diagnostics regress a step on its history.

Every term is made of one or two named columns (a variable at a lag), so that a column can be left out.
"""

import numpy as np

from orderlib.diagnostics.sample import Sample

#: A bend or a product: (family, column).
Term = tuple[int, int]

#: A column's effect may bend at this many places, evenly spaced over the bulk of its distinct values.
KNOTS = 7
#: With more variables than this, only actions enter products.
MOST_PARTNERS = 12
#: A context with no more values than this, such as the hour of day, gets a level for each.
MOST_LEVELS = 100
#: Factors of a product are cut off at this many standard deviations.
CLIP = 4.0
#: A bend or product is kept from this score on, up to one for every ROWS_PER_TERM rows.
LEAST_SCORE, ROWS_PER_TERM, MOST_TERMS = 3.0, 20, 80
#: Ridge penalties, in rows. The first only keeps equal columns solvable; the second calms a bend that few
#: rows lie beyond.
LINEAR_PENALTY, TERM_PENALTY = 1e-2, 1.0
#: Variance below this, where a variable has variance 1, is rounding.
LEAST_VARIANCE = 1e-4


class Design:
    """The columns of k steps of `x`, latest step first, and the terms that can be made of them.

    Terms come in families of one per column: a family of bends for each knot, then a family of products
    for each partner, which is a variable of the latest step.
    """

    def __init__(self, sample: Sample, x: np.ndarray, k: int) -> None:
        self.centre = sample.centre
        self.past = sample.history(x, k)
        context = sample.panel.context
        self.context = np.hstack([context[sample.ends], sample.history(context, k)])
        self.linear = self.centre(np.hstack([self.past, self.context, _levels(context[sample.ends])]))
        self.knots = _knots(self.past)
        first = 0 if x.shape[1] <= MOST_PARTNERS else sample.panel.p
        self.partners: list[int | None] = [*[None] * KNOTS, *range(first, x.shape[1])[:MOST_PARTNERS]]

    def matrix(self, terms: list[Term]) -> np.ndarray:
        """The columns, then the context, then `terms`; all centred."""
        extra = [self._family(family, slice(column, column + 1)) for family, column in terms]
        return np.hstack([self.linear, *extra])

    def positions(self, terms: list[Term]) -> list[list[int]]:
        """For each column of the history, the places in `matrix(terms)` that it enters."""
        entered = [[column] for column in range(self.past.shape[1])]
        for position, (family, column) in enumerate(terms, start=self.linear.shape[1]):
            for factor in {column, self.partners[family]}:
                if factor is not None:
                    entered[factor].append(position)
        return entered

    def gram(self, x: np.ndarray) -> np.ndarray:
        """x′x with the ridge penalties, for some rows x of a `matrix`."""
        penalty = np.where(np.arange(x.shape[1]) < self.linear.shape[1], LINEAR_PENALTY, TERM_PENALTY)
        return x.T @ x + np.diag(penalty)

    def screen(self, targets: np.ndarray, fit: slice) -> list[list[Term]]:
        """For each centred target, the terms that add to its linear regression in the rows `fit`."""
        linear = self.linear[fit]
        solver = np.linalg.solve(self.gram(linear), linear.T)
        left = targets[fit] - linear @ (solver @ targets[fit])
        columns = self.past.shape[1]
        scores = np.zeros((len(self.partners), columns, targets.shape[1]))
        for family, partner in enumerate(self.partners):
            new = self._family(family, slice(None))[fit]
            new -= linear @ (solver @ new)
            new[:, new.var(axis=0) < LEAST_VARIANCE] = 0
            # A score test that holds under unequal variance.
            scores[family] = np.abs(new.T @ left) / np.sqrt((new**2).T @ left**2 + 1e-300)
            if partner is not None:
                # The product of two partners stands in both of their families; the first keeps it.
                scores[family, partner - (family - KNOTS) : partner] = 0
        # A column's bends come in together: half a curve would leave work for older lags to do.
        scores[:KNOTS] = scores[:KNOTS].max(axis=0)

        most = min(MOST_TERMS, len(left) // ROWS_PER_TERM)
        chosen = []
        for score in scores.reshape(-1, targets.shape[1]).T:
            best = np.argsort(-score, kind="stable")[:most]
            chosen.append([divmod(index, columns) for index in best[score[best] > LEAST_SCORE].tolist()])
        return chosen

    def _family(self, family: int, columns: slice) -> np.ndarray:
        partner, past = self.partners[family], self.past[:, columns]
        if partner is None:
            return self.centre(np.abs(past - self.knots[family, columns]))
        return self.centre(np.clip(past, -CLIP, CLIP) * np.clip(self.past[:, [partner]], -CLIP, CLIP))


def _knots(values: np.ndarray) -> np.ndarray:
    low, high = np.array([np.quantile(np.unique(column), [0.05, 0.95]) for column in values.T]).T
    return np.linspace(low, high, KNOTS)


def _levels(context: np.ndarray) -> np.ndarray:
    """Terms that let each step's context have any effect: its levels, or else bends."""
    if not context.shape[1]:
        return context
    values, level = np.unique(context.round(6) + 0.0, axis=0, return_inverse=True)
    if len(values) <= MOST_LEVELS:
        return level.reshape(-1, 1) == np.arange(1, len(values))
    return np.hstack([np.abs(context - knot) for knot in _knots(context)])
