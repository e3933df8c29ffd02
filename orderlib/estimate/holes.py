"""What holes and short series cost: how far a search can go, and which variables lose the most rows."""

from collections.abc import Sequence

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.ending import ROWS_TO_SEE
from orderlib.estimate.gamma import OrderFit
from orderlib.estimate.regressors.future import LEAST_ROWS
from orderlib.panel.build import Panel
from orderlib.phrases import listed

#: Holes are worth a note from this share of a variable's steps.
_NOTABLE = 0.01
_CARRY = "A variable that is seldom measured can be carried forward as context instead: see carry."


def run_lengths(panel: Panel) -> np.ndarray:
    """(n, p) how many known values of each state end at each row, without a hole or a gap."""
    rows = np.arange(panel.steps)[:, None]
    hole = np.maximum.accumulate(np.where(np.isnan(panel.x[:, : panel.p]), rows, -1), axis=0)
    return np.minimum(rows - hole, panel.depth[:, None] + 1)


def rows_needed(panel: Panel) -> int:
    """The fewest runs of three steps on which order 1 can be tested."""
    return LEAST_ROWS + 1 + panel.x.shape[1] + panel.context.shape[1]


def searchable_lag(panel: Panel, horizon: int) -> int:
    """The longest lag that a search can reach; 1 where not even order 1 can be tested."""
    deep = panel.depth[(run_lengths(panel) >= 2).any(axis=1)]
    return max((lag for lag in range(2, horizon + 1) if np.sum(deep >= lag) >= rows_needed(panel)), default=1)


def too_few(panel: Panel) -> InputError:
    runs = (run_lengths(panel) >= 3).sum(axis=0)
    windows = int(np.sum(panel.depth >= 2))
    if windows >= 2 * rows_needed(panel):
        cure = f"Holes break them: {_holes(panel)}. Use a longer step, so that fewer values are missing."
    else:
        cure = (
            f"There are {panel.steps} usable steps, and the longest stretch without a gap has "
            f"{panel.depth.max() + 1}. Add patients or steps, or use fewer variables."
        )
    return InputError(
        f"Too few steps to test even order 1. That needs {LEAST_ROWS} more runs of 3 known values in a row "
        f"than the regression has terms, here at least {rows_needed(panel)}, and the fullest state has "
        f"{runs.max()}. {cure}"
    )


def hole_notes(panel: Panel, shards: Sequence[OrderFit]) -> tuple[str, ...]:
    """For the fits of the last order that could be tested."""
    notes = []
    if holes := _holes(panel):
        notes.append(f"Holes cost the most rows in {holes}. Nothing was filled in.")
    rows = np.sum([fit.rows for fit in shards], axis=0)
    thin = [
        f"{name} ({count})"
        for name, count in zip(panel.state_names, rows, strict=True)
        if count < ROWS_TO_SEE
    ]
    if thin and len(thin) < panel.p:
        notes.append(f"Too few rows are left to see weak memory in the next {listed(thin)}. {_CARRY}")
    return tuple(notes)


def hole_doubts(panel: Panel, shards: Sequence[OrderFit]) -> tuple[str, ...]:
    """For the fits of the last order that has memory."""
    linked = {int(j) for fit in shards for j in fit.target[fit.excess > 0]}
    unmet = {(j, name) for fit in shards for j, name in fit.unmet if linked & {j, -1}}
    if not unmet:
        return ()
    states, causes = sorted({panel.names[j] for j, _ in unmet}), sorted({name for _, name in unmet})
    return (
        f"The next {listed(states)} depends on {listed(causes)}, which is too seldom known. Older steps "
        f"can stand in for it, so the order may be too high. {_CARRY}",
    )


def _holes(panel: Panel) -> str:
    shares = np.isnan(np.hstack([panel.x, panel.context])).mean(axis=0)
    names = panel.names + panel.context_names
    worst = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _NOTABLE]
    return listed(f"{names[j]} ({shares[j]:.0%} missing)" for j in worst)
