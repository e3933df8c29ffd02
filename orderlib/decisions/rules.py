"""A treatment rule, learned by the R-learner of Nie and Wager (2021) from one set of columns."""

from dataclasses import dataclass

import numpy as np
from sklearn.isotonic import IsotonicRegression

from orderlib.decisions.logged import Logged
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import Learner
from orderlib.state.frozen import State

_MOST_TERMS = 40
#: The linear terms include an indicator for each value of a column with no more values than this.
_FEW_VALUES = 8
#: A decision is not judged if its missing values may hide this much variance of the propensities.
_HIDDEN_VARIANCE = 0.005


@dataclass(frozen=True, eq=False)
class Rule:
    """The cross-fitted predictions for each decision. Arrays by action are (levels, decisions)."""

    propensity: np.ndarray  #: the probability of each action under the observed practice
    value: np.ndarray  #: the expected return under that practice
    advantage: np.ndarray  #: what each action adds to it
    action: np.ndarray  #: the rule's choice
    second_action: np.ndarray  #: the choice of the rule that was learned without another fold
    blind: np.ndarray  #: whether a value on which the clinicians rely is a hole, or precedes the series


@dataclass(frozen=True)
class RuleJob:
    definitions: tuple[str, ...]  #: the states whose columns the rule sees, as JSON
    seed: int
    label = "learn a rule"

    def run(self, logged: Logged) -> Rule:
        states = [State.model_validate_json(each) for each in self.definitions]
        table = np.hstack([state.observe(logged.recorded)[logged.rows] for state in states])
        holes = np.hstack(
            [np.isnan(_unfilled(state).observe(logged.recorded))[logged.rows] for state in states]
        )
        some = table[:: len(table) // 5000 + 1]
        indicators = [
            table[:, j] == value
            for j, values in enumerate(map(np.unique, some.T))
            if 2 < len(values) <= _FEW_VALUES
            for value in values
        ]
        table = np.clip(table, *np.quantile(some, [0.001, 0.999], axis=0))
        terms = np.column_stack([table, *indicators])
        terms = ((terms - terms.mean(axis=0)) / (terms.std(axis=0) + 1e-12)).astype(np.float32)
        terms = np.column_stack([np.ones(len(terms), np.float32), terms])
        learner, folds = Learner(table), logged.folds(self.seed)
        with one_thread():
            fits = [_fit(table, terms, learner, logged, folds != fold) for fold in range(3)]
        rows = np.arange(len(folds))
        propensity, value, advantage, action, slopes = (np.array(part) for part in zip(*fits, strict=True))
        reliance = np.max(slopes.mean(axis=0) ** 2, axis=0)[1 : 1 + table.shape[1]]
        return Rule(
            _calibrated(propensity[folds, :, rows].T, logged),
            value[folds, rows],
            advantage[folds, :, rows].T,
            action[folds, rows],
            action[(folds + 1) % 3, rows],
            holes @ reliance > _HIDDEN_VARIANCE,
        )


def _calibrated(propensity: np.ndarray, logged: Logged) -> np.ndarray:
    """Calibrate isotonically. Boosting that stops early overrates rare actions, and so overstates gains."""
    isotonic = IsotonicRegression(y_min=least_propensity(logged.levels) / 10, out_of_bounds="clip")
    found = np.array(
        [isotonic.fit_transform(p, 1.0 * (logged.actions == a)) for a, p in enumerate(propensity)]
    )
    return np.asarray(found / found.sum(axis=0))


def _unfilled(state: State) -> State:
    """Return the state without imputation. A missing carried value was unknown to the clinicians too."""
    variables = (
        each if each.lasting else each.model_copy(update={"fill": np.nan}) for each in state.variables
    )
    return state.model_copy(update={"variables": tuple(variables)})


def least_propensity(levels: int) -> float:
    """Return the propensity below which an action is too rare to be evaluated."""
    return min(0.05, 0.5 / levels)


def _fit(
    table: np.ndarray, terms: np.ndarray, learner: Learner, logged: Logged, training: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit the propensity, value and advantage, each by a few linear terms and LightGBM on the residuals."""
    ones, least = np.ones((1, len(table))), least_propensity(logged.levels)

    def trees(errors: np.ndarray) -> np.ndarray:
        return learner.predict(errors.astype(np.float32), training, table)

    def summing_to_zero(errors: np.ndarray) -> np.ndarray:
        found = trees(errors[1:])
        return np.vstack([-found.sum(axis=0), found])

    def linear(target: np.ndarray) -> np.ndarray:
        mean = target[training].mean()
        slopes = forward_selection(terms, ones, target - mean, training)[0]
        slopes[0] += mean
        return np.asarray(slopes)

    taken = (logged.actions == np.arange(logged.levels)[:, None]).astype(float)
    slopes = np.array([linear(each) for each in taken])
    propensity = np.clip(slopes @ terms.T, 0, 1)
    propensity = np.maximum(propensity + summing_to_zero(taken - propensity), least / 10)
    propensity /= propensity.sum(axis=0)

    scale = logged.returns[training].std() or 1.0
    returns = logged.returns / scale
    value = terms @ linear(returns)
    value = value + trees((returns - value)[None])[0]

    surprise = taken - propensity
    effect = forward_selection(terms, surprise, returns - value, training) @ terms.T
    errors = returns - value - np.sum(surprise * effect, axis=0)
    # The mean of errors × surprise is the propensity times the advantage that is left.
    effect = effect + summing_to_zero(errors * surprise) / np.maximum(propensity, least)
    advantage = effect - np.sum(propensity * effect, axis=0)
    # Where no action is seen to be better, the rule takes the usual one.
    action = np.argmax(np.where(propensity >= least, advantage + 1e-6 * propensity, -np.inf), axis=0)
    return propensity, scale * value, scale * advantage, action, slopes


def forward_selection(
    table: np.ndarray, weights: np.ndarray, target: np.ndarray, training: np.ndarray
) -> np.ndarray:
    """Fit target = Σ weights[a] × f[a], where each f[a] is linear in a few columns, and give their slopes.

    A term enters while its t² exceeds twice the logarithm of the number of candidates (Foster and George,
    1994). The first column is the constant, which every f[a] gets if any term enters.
    """
    x, w, errors = table[training], weights[:, training].astype(np.float32), target[training]
    squares = x**2
    norms = (w**2 @ squares).astype(float) + 1e-12
    # A column that is large where the target varies most needs more evidence.
    spread = np.maximum(
        (w**2 * errors**2).astype(np.float32) @ squares / norms / (np.mean(errors**2) + 1e-30), 1
    )
    left, basis, terms = norms.copy(), np.empty((0, len(x))), list[tuple[int, int]]()
    while len(terms) < _MOST_TERMS:
        products = (w * errors).astype(np.float32) @ x
        scores = np.where(left > 1e-3 * norms, products**2 / np.maximum(left, 1e-12) / spread, 0)
        a, j = divmod(int(np.argmax(scores)), x.shape[1])
        if scores[a, j] <= 2 * np.log(scores.size + 1) * (np.mean(errors**2) + 1e-9):
            break
        column = (w[a] * x[:, j]).astype(float)
        column -= basis.T @ (basis @ column)
        column /= np.linalg.norm(column)
        basis, errors = np.vstack([basis, column]), errors - column * (column @ errors)
        left -= ((w * column).astype(np.float32) @ x) ** 2
        terms.append((a, j))
    found = np.zeros(norms.shape, np.float32)
    if terms:
        terms = list(dict.fromkeys([*terms, *((a, 0) for a in range(len(w)))]))
        design = np.column_stack([w[a] * x[:, j] for a, j in terms]).astype(float)
        for (a, j), slope in zip(
            terms, np.linalg.lstsq(design, target[training], rcond=1e-5)[0], strict=True
        ):
            found[a, j] = slope
    return found
