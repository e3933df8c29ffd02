"""Measures each state's held-out squared error after k steps and after all, on the same rows for every k."""

from dataclasses import dataclass

import numpy as np

from orderlib.panel.build import Panel
from orderlib.regression.cross_fit import CrossFit
from orderlib.regression.folds import (
    FOLDS,
    clusters,
    is_lower,
    ratio_of_sums,
    sample,
    split_patients,
    t_quantile,
)
from orderlib.regression.history import History
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import Learner
from orderlib.shares.design import (
    LEAST_SHARE_ROWS,
    Dependence,
    Design,
    build_design,
    error_sizes,
    mean_targets,
    sources_of,
)
from orderlib.shares.remembered import Remembered, find_remembered

#: With fewer patients than this, intervals are over as many pieces of time as the second number.
LEAST_PATIENTS, PIECES = 5, 12


@dataclass(frozen=True, eq=False)
class StateShares:
    """Arrays (3, K) hold the estimate and the ends of its 95% interval. NaN is unknown."""

    level: np.ndarray
    spread: np.ndarray
    error: np.ndarray  #: (K,) the root mean squared error, in the variable's own unit
    baseline: float = np.nan  #: the same with no history
    remembered: tuple[Remembered, ...] = ()
    rows: int = 0
    by_patient: bool = True

    @classmethod
    def unknown(cls, orders: int) -> "StateShares":
        return cls(np.full((3, orders), np.nan), np.full((3, orders), np.nan), np.full(orders, np.nan))


@dataclass(frozen=True, eq=False)
class ShareJob:
    dependence: Dependence
    states: tuple[int, ...]
    with_details: bool  #: whether the spread and what is remembered are wanted too
    label = "shares left out"

    def run(self, panel: Panel) -> list[StateShares]:
        found = self.dependence
        with one_thread():
            history = History(sample(panel, found.seed), found.given)
            rows = found.rows(history.panel)
            return [self._measure(history, j, *rows[j]) for j in self.states]

    def _measure(self, history: History, j: int, rows: np.ndarray, folds: np.ndarray) -> StateShares:
        found, panel = self.dependence, history.panel
        unknown = StateShares.unknown(found.max_order)
        design = build_design(history, j, found.mean_terms[j], history.summaries, rows, found.horizon)
        if len(rows) < LEAST_SHARE_ROWS + design.found.sum() or folds[0] == folds[-1]:
            return unknown
        patients, targets = panel.patient[rows], mean_targets(history, j, rows)
        comparison = _Comparison(found, design, design.fit(targets, folds), patients)
        if (found.order > 1 or found.outlasts) and np.isinf(found.determined[j]):
            comparison.add_trees(history, j, rows)
        level, error = comparison.shares()
        orders = np.arange(1, found.max_order + 1)
        level[:, orders >= found.determined[j]] = 0.0

        spread, remembered = unknown.spread, []
        if self.with_details:
            remembered = find_remembered(history, j, design, comparison.fit, found.order, "level")
            sizes = error_sizes(history, j, targets - comparison.forecasts[-1])
            if sizes is not None and np.isinf(found.determined[j]):
                design = build_design(
                    history, j, found.spread_terms[j], history.summaries, rows, found.horizon, True
                )
                comparison = _Comparison(found, design, design.fit(sizes, folds), patients)
                spread = comparison.shares()[0]
                remembered += find_remembered(history, j, design, comparison.fit, found.order, "spread")

        unmeasured = (np.sum(history.depth[rows] > orders[:, None], axis=1) < LEAST_SHARE_ROWS) | (
            orders > found.measurable
        )
        level[:, unmeasured] = spread[:, unmeasured] = error[unmeasured] = np.nan
        unit = 1.0 if panel.names[j] in panel.categories else panel.scale[j] * history.columns[j].deviation
        baseline = float(np.sqrt(targets.var(axis=1).sum())) * unit
        by_patient = len(np.unique(patients)) >= LEAST_PATIENTS
        return StateShares(
            level, spread, np.sqrt(error) * unit, baseline, tuple(remembered), len(rows), by_patient
        )


class _Comparison:
    """Held-out forecasts of one target after 1, …, K steps, and last after all steps."""

    def __init__(self, found: Dependence, design: Design, fit: CrossFit, patients: np.ndarray) -> None:
        self._found, self.fit, self._patients = found, fit, patients
        self._lags = [*range(1, found.max_order + 1), found.horizon]
        #: From the terms that the tests called for.
        self.forecasts = fit.forecasts(design.up_to(self._lags, design.found))
        #: From every lag of the state and the actions as well. They bound what the tests may have missed.
        self._wider = fit.forecasts(design.up_to(self._lags))
        # On held-out patients, a useless term raises the error by one part in the number of training rows.
        self._handicap = (
            np.sum(design.lag > np.c_[self._lags[:-1]], axis=1) / len(patients) * FOLDS / (FOLDS - 1)
        )
        if not found.ends and self._beats(self._wider[-1], self.forecasts[-1]):
            self.forecasts = self._wider

    def _losses(self, forecasts: np.ndarray) -> np.ndarray:
        return np.sum((self.fit.targets - forecasts) ** 2, axis=-2, dtype=float)

    def _beats(self, forecast: np.ndarray, other: np.ndarray) -> bool:
        return is_lower(self._losses(forecast), self._losses(other), clusters(self._patients))

    def add_trees(self, history: History, j: int, rows: np.ndarray) -> None:
        """Add what LightGBM finds in the errors, from the fewest steps with which it finds it."""
        found, start = self._found, self.forecasts[-1]
        halves, sources = (
            split_patients(history.panel, found.seed, 0)[rows],
            sources_of(history, j, found.mean_terms[j]),
        )

        def learned(steps: int) -> np.ndarray:
            cells = history.cells(range(1, steps + 1), sources) + history.context(0) + history.leads([j])
            return Learner(history.features(cells, rows)).held_out(self.fit.targets - start, halves)

        last = found.horizon if found.outlasts else found.order
        longest, current, added = learned(last), np.zeros_like(start), []
        for steps in self._lags:
            if steps <= last and self._beats(start + longest, start + current):
                options = [current, longest if steps == last else learned(steps)]
                current = options[int(self._losses(start + np.array(options)).sum(axis=1).argmin())]
            added.append(current)
        self.forecasts, self._wider = self.forecasts + added, self._wider + added

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """(3, K) the shares with their intervals, and (K,) the mean squared errors."""
        best = [self.forecasts[0]]
        for forecast in self.forecasts[1:]:
            # Steps that do not help held-out patients are left unused.
            best.append(min(best[-1], forecast, key=lambda each: self._losses(each).sum()))
        settled = next(k for k, each in enumerate(best) if not self._beats(best[-1], each))
        best[settled:] = [best[settled]] * (len(best) - settled)
        units = clusters(self._patients, LEAST_PATIENTS, PIECES)
        losses, wider = (
            np.array([np.bincount(units, self._losses(each)) for each in table])
            for table in (best, self._wider)
        )
        reach = t_quantile(losses.shape[1])
        share, error = ratio_of_sums(losses[:-1] - losses[-1], losses[:-1])
        bound, bound_error = ratio_of_sums(wider[:-1] - wider[-1], wider[:-1])
        high = np.maximum(share + reach * error, bound + self._handicap + reach * bound_error)
        return np.clip([share.round(7), (share - reach * error).round(7), high.round(7)], 0.0, 1.0), losses[
            :-1
        ].sum(axis=1) / len(units)
