"""Finds by backward elimination which lags the outcome depends on, directly or through other states."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from orderlib.estimate.cells import SIGNIFICANCE
from orderlib.estimate.order_test import ROWS_TO_SEE
from orderlib.panel.build import Panel
from orderlib.regression.adjustments import Adjustment, Summary, possible_adjustments
from orderlib.regression.folds import clusters, is_lower, patient_folds, sample, split_patients
from orderlib.regression.history import Factor, History, Term
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import Learner
from orderlib.shares.choice import LEAST_SHARE
from orderlib.shares.design import Dependence, Design, build_design, error_sizes, mean_targets, sources_of
from orderlib.state.summaries import FORMULAS, OF_A_STATE, Timeline, fit_constants

#: For each variable's number, the longest lag that is kept. Context that is known a step earlier has lag 0.
Lags = dict[int, int]


@dataclass(frozen=True)
class Needs:
    lags: dict[str, int]  #: by name, counted from the next state
    summaries: tuple[tuple[Adjustment, str | None], ...]  #: each adjustment, and the state that it describes


@dataclass(frozen=True, eq=False)
class PruneJob:
    """Selects lags and adjustments. The candidate terms are those that the unadjusted tests found."""

    dependence: Dependence
    outcome: tuple[str, ...]
    adjustments: tuple[Adjustment, ...] | None  #: those that may enter; None for all
    tolerance: float
    label = "state"

    def run(self, panel: Panel) -> Needs:
        with one_thread():
            history = History(sample(panel, self.dependence.seed))
            waiting = [j for j, name in enumerate(panel.state_names) if name in self.outcome]
            lags, summaries = dict[str, int](), dict[tuple[Adjustment, str | None], None]()
            for state in waiting:  # The list grows with each state that an earlier one depends on.
                own, given = self._needs(history, state)
                for source, lag in own.items():
                    name = history.names[source]
                    lags[name] = max(lags.get(name, 0), lag + (source >= history.width))
                    waiting += [source] * (source < panel.p and source not in waiting)
                summaries |= {
                    (name, history.names[state] if name in OF_A_STATE else None): None
                    for name in FORMULAS
                    if name in given
                }
            return Needs(lags, tuple(summaries))

    def _needs(self, history: History, state: int) -> tuple[Lags, set[Adjustment]]:
        found, summaries = self.dependence, self._summaries(history, state)
        longest, lags, given = found.max_order, dict[int, int](), set[Adjustment]()
        # Long lags cost rows. So once it is known how far back the state looks, it is pruned again on more.
        for _ in range(2):
            terms = [term for term in found.mean_terms[state] if term.lag <= longest]
            rows, folds = _rows(history, state, terms, found.seed)
            if len(np.unique(folds)) < 2:
                return lags or {state: 1}, given
            design, targets = (
                build_design(history, state, terms, summaries, rows, longest),
                mean_targets(history, state, rows),
            )
            lags, given, forecast = _eliminate(history, design, targets, rows, folds, LEAST_SHARE)
            if (longest := max(lags.values(), default=0) + 1) >= max((term.lag for term in terms), default=0):
                break
        if np.isinf(found.determined[state]):
            lags = self._learned(history, state, rows, targets - forecast, lags)
            # The spread does not affect a point forecast, so its terms must pass a higher threshold.
            if (sizes := error_sizes(history, state, targets - forecast)) is not None:
                terms = [term for term in found.spread_terms[state] if term.lag <= found.max_order]
                design = build_design(history, state, terms, summaries, rows, found.max_order, True)
                for source, lag in _eliminate(history, design, sizes, rows, folds, self.tolerance)[0].items():
                    lags[source] = max(lags.get(source, 0), lag)
        return ({state: 1} if given & set(OF_A_STATE) else {}) | lags, given

    def _summaries(self, history: History, state: int) -> list[Summary]:
        """Compute each adjustment's columns at the step before the target, with some interactions."""
        panel, column, found = history.panel, history.columns[state], []
        clock, spacing = (
            panel.clock if panel.clock.size else None,
            panel.spacing[:, 0] if panel.spacing.size else None,
        )
        timeline = Timeline(
            np.searchsorted(panel.series, panel.series), history.depth, panel.elapsed, clock, spacing
        )
        values = np.where(column.known, column.value, np.nan).astype(float)
        constants, is_category = fit_constants(values, timeline), history.names[state] in panel.categories
        for name in possible_adjustments(panel):
            suits = (
                (column.is_discrete or is_category)
                if name == "duration"
                else not (is_category and name in OF_A_STATE)
            )
            if suits and (self.adjustments is None or name in self.adjustments):
                table = np.array([formula.compute(values, constants, timeline) for formula in FORMULAS[name]])
                table = np.vstack([table, table * column.value]) if name in ("duration", "spacing") else table
                found.append(Summary(name, state, np.roll(table, 1, axis=1), None))
        return found

    def _learned(
        self, history: History, state: int, rows: np.ndarray, errors: np.ndarray, kept: Lags
    ) -> Lags:
        """Add the lags that LightGBM needs for effects that the regression terms missed."""
        found = self.dependence
        halves, units = (
            split_patients(history.panel, found.seed, 0)[rows],
            clusters(history.panel.patient[rows]),
        )

        def losses(lags: Lags) -> np.ndarray:
            cells = [
                Factor(source, lag)
                for source, last in lags.items()
                if source < history.width
                for lag in range(1, last + 1)
            ]
            forecasts = Learner(history.features(cells, rows)).held_out(errors, halves) if cells else 0
            return np.sum((errors - forecasts) ** 2, axis=0, dtype=float)

        lags = kept | {
            source: max(found.order, kept.get(source, 0))
            for source in sources_of(history, state, found.mean_terms[state])
        }
        best = losses(lags)

        def suffices(fewer: Lags) -> bool:
            if best.sum() >= (1 - self.tolerance) * np.sum(errors**2):
                return True
            others = losses(fewer)
            return best.sum() >= (1 - self.tolerance) * others.sum() or not is_lower(best, others, units)

        if suffices(kept):
            return kept
        for source in list(lags):
            while lags[source] > kept.get(source, 0) and suffices(lags | {source: lags[source] - 1}):
                lags[source] -= 1
        return {source: lag for source, lag in lags.items() if lag or source in kept}


def _rows(history: History, state: int, terms: Iterable[Term], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Select the rows in which the terms' values are known, as long as enough remain, sorted by fold."""
    rows = np.flatnonzero(history.columns[state].known & (history.depth > 0))
    cells = {Factor(factor.source, factor.lag) for term in terms for factor in term.factors}
    for cell in sorted(cells, key=lambda cell: (cell.lag, cell.source)):
        known = history.known([cell], rows)[0]
        rows = rows[known] if known.sum() >= min(ROWS_TO_SEE, len(rows) / 2) else rows
    folds = patient_folds(history.panel, seed)[rows]
    return rows[np.argsort(folds, kind="stable")], np.sort(folds)


def _eliminate(
    history: History, design: Design, targets: np.ndarray, rows: np.ndarray, folds: np.ndarray, least: float
) -> tuple[Lags, set[Adjustment], np.ndarray]:
    """Drop the least useful last lag or adjustment while its gain is under `least` or not significant."""
    fit, used, units = design.fit(targets, folds), design.found.copy(), clusters(history.panel.patient[rows])
    least = max(least, float(chdtri(1, SIGNIFICANCE / history.width)) / len(rows))
    while True:
        lags: Lags = {}
        for source, lag in (
            cell for cells, is_used in zip(design.cells, used, strict=True) if is_used for cell in cells
        ):
            lags[source] = max(lags.get(source, 0), lag)
        given = {name for name in FORMULAS if name in design.adjustment[used]}
        options = [used & [cell not in cells for cells in design.cells] for cell in lags.items()]
        options += [used & (design.adjustment != name) for name in FORMULAS if name in given]
        whole, *others = fit.losses([used, *options]).astype(float)
        ranked = sorted(range(len(options)), key=lambda i: others[i].sum())
        idle = (
            i
            for i in ranked
            if whole.sum() > (1 - least) * others[i].sum() or not is_lower(whole, others[i], units)
        )
        if (dropped := next(idle, None)) is None:
            return lags, given, fit.forecasts([used])[0]
        used = options[dropped]
