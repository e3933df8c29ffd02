"""Chooses the adjustments that give the simplest model with the best held-out forecasts."""

from dataclasses import dataclass

import numpy as np

from orderlib.panel.build import Panel
from orderlib.regression.adjustments import ADJUSTMENTS, Adjustment, possible_adjustments
from orderlib.regression.cross_fit import CrossFit
from orderlib.regression.folds import sample
from orderlib.regression.history import History
from orderlib.regression.products import thinned
from orderlib.regression.threads import one_thread
from orderlib.shares.design import (
    ERROR_CLIP,
    LEAST_SHARE_ROWS,
    Dependence,
    Design,
    build_design,
    error_sizes,
    mean_targets,
)

#: A step of history must lower the deviance by ln n, as in BIC, and remove this share of some squared error.
LEAST_SHARE = 0.003
#: An adjustment costs as much as so many steps. With 1, the time in a state would pass for a second lag.
ADJUSTMENT_STEPS = 1.5
#: In a wider cohort, so many states make the choice for all.
_MOST_STATES = 24


@dataclass(frozen=True, eq=False)
class _Target:
    """The mean or the spread of one state."""

    fit: CrossFit
    design: Design
    lags: list[int]

    def deviance(self, given: tuple[Adjustment, ...]) -> np.ndarray:
        """n ln(held-out error) for each number of steps."""
        losses = self.fit.losses(self.design.up_to(self.lags, np.isin(self.design.adjustment, ["", *given])))
        return losses.shape[1] * np.log(losses.mean(axis=1, dtype=float) + 1e-12)


@dataclass(frozen=True, eq=False)
class ChoiceJob:
    """Adds adjustments one at a time, starting from what the tests found with none."""

    plain: Dependence
    label = "adjustments"

    def run(self, panel: Panel) -> tuple[Adjustment, ...]:
        with one_thread():
            panel = sample(panel, self.plain.seed)
            return _choose(self._targets(History(panel)), possible_adjustments(panel))

    def _targets(self, history: History) -> list[_Target]:
        plain, panel, found = self.plain, history.panel, []
        summaries = [each for name in possible_adjustments(panel) for each in history.summarise(name)]
        lags, own_rows = [*range(1, plain.max_order + 1), plain.horizon], plain.rows(panel)
        for j in thinned(panel.p, _MOST_STATES).tolist():
            rows, folds = own_rows[j]
            if len(rows) < LEAST_SHARE_ROWS or np.isfinite(plain.determined[j]) or folds[0] == folds[-1]:
                continue
            design = build_design(history, j, plain.mean_terms[j], summaries, rows, plain.horizon)
            targets = mean_targets(history, j, rows)
            (forecast,) = design.fit(targets, folds).forecasts([design.found])
            # A few large errors must not decide, so the targets are winsorised around a forecast.
            most = 2 * ERROR_CLIP * np.abs(targets - forecast).mean()
            if not history.columns[j].is_discrete:
                targets = np.clip(targets, forecast - most, forecast + most)
            found.append(_Target(design.fit(targets, folds), design, lags))
            if (sizes := error_sizes(history, j, targets - forecast)) is not None:
                design = build_design(history, j, plain.spread_terms[j], summaries, rows, plain.horizon, True)
                found.append(_Target(design.fit(sizes, folds), design, lags))
        return found


def _choose(targets: list[_Target], candidates: tuple[Adjustment, ...]) -> tuple[Adjustment, ...]:
    if not targets:
        return ()
    rows = max(target.fit.targets.shape[1] for target in targets)
    step = max(np.log(rows), LEAST_SHARE * rows)
    known: dict[tuple[int, tuple[Adjustment, ...]], np.ndarray] = {}

    def deviance(i: int, given: tuple[Adjustment, ...]) -> np.ndarray:
        if (i, given) not in known:
            known[i, given] = targets[i].deviance(given)
        return known[i, given]

    def cost(given: tuple[Adjustment, ...]) -> float:
        """Score a set of adjustments. Each target may omit one, so as not to pay for what others need."""
        options = [given, *(tuple(each for each in given if each != other) for other in given)]
        total = sum(np.min([deviance(i, option) for option in options], axis=0) for i in range(len(targets)))
        return float(np.min(total + step * (np.arange(len(targets[0].lags)) + ADJUSTMENT_STEPS * len(given))))

    chosen: tuple[Adjustment, ...] = ()
    while True:
        # Try adding or removing each adjustment, so that one chosen early can be dropped again.
        near = [
            tuple(each for each in ADJUSTMENTS if (each in chosen) != (each == other)) for other in candidates
        ]
        if (best := min([chosen, *near], key=cost)) == chosen:
            return chosen
        chosen = best
