"""What holes, short series and many variables cost: how far a search can go, and how long it takes."""

from collections.abc import Sequence

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.order_test import ROWS_TO_SEE, OrderTest
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel
from orderlib.phrases import counted, listed
from orderlib.regression.folds import sample
from orderlib.regression.least_squares import LEAST_ROWS

#: Holes are worth a note from this share of a variable's steps.
_NOTABLE = 0.01
_CARRY = "A variable that is seldom measured can be carried forward as context instead: see carry."
#: CPU seconds for each value of the sample, with six orders and memory that fades (benchmarks/stays.py).
_SECONDS_PER_VALUE, _TIMED_ORDERS = 1.5e-4, 6
#: Work of so many CPU seconds is announced.
_LONG_SECONDS = 240


def long_work_notice(panel: Panel, settings: EstimatorSettings, cores: int) -> str | None:
    """How long a large search may take, and what would shorten it. Longer windows cost more each."""
    used = sample(panel, settings.seed)
    variables = used.x.shape[1] + used.context.shape[1]
    orders = min(settings.max_order, int(used.depth.max()))
    seconds = _SECONDS_PER_VALUE * used.steps * variables * (orders / _TIMED_ORDERS) ** 1.5
    if seconds < _LONG_SECONDS:
        return None
    cures = {
        "fewer variables": variables > 2,
        f"a max_order below {settings.max_order}": settings.max_order > 2,
        "splits = 1": settings.splits > 1,
        "given = [], which tries no adjustment": settings.given == "auto",
        "more cores": True,
    }
    helpful = "; ".join(cure for cure, helps in cures.items() if helps)
    return (
        f"With {counted(variables, 'variable')} in {panel.steps:,} steps, fitting may take about "
        f"{counted(max(round(seconds / cores / 60), 1), 'minute')} on {counted(cores, 'core')}, or less if "
        f"memory is short. These would shorten it: {helpful}."
    )


def run_lengths(panel: Panel) -> np.ndarray:
    """(n, p) how many known values of each state end at each row, without a hole or a gap."""
    rows = np.arange(panel.steps)[:, None]
    hole = np.maximum.accumulate(np.where(np.isnan(panel.x[:, : panel.p]), rows, -1), axis=0)
    return np.minimum(rows - hole, panel.depth[:, None] + 1)


def rows_needed(panel: Panel) -> int:
    """Count the sets of three consecutive steps that a test of order 1 needs."""
    return LEAST_ROWS + 1 + panel.x.shape[1] + panel.context.shape[1]


def searchable_lag(panel: Panel, horizon: int) -> int:
    """Find the longest lag that a search can reach; 1 if not even order 1 can be tested."""
    deep = panel.depth[(run_lengths(panel) >= 2).any(axis=1)]
    return max((lag for lag in range(2, horizon + 1) if np.sum(deep >= lag) >= rows_needed(panel)), default=1)


def too_few(panel: Panel) -> InputError:
    """Build the error that says why not even order 1 can be tested, and what to do."""
    runs, windows = int((run_lengths(panel) >= 3).sum(axis=0).max()), int(np.sum(panel.depth >= 2))
    variables = panel.x.shape[1] + panel.context.shape[1]
    if 2 * runs < windows and _holes(panel):
        cause = (
            f"The step is too short for the data, which leaves many values missing: {_holes(panel)}. "
            "Use a longer step."
        )
    elif runs > LEAST_ROWS + 5:
        cause = f"There are too many variables ({variables}) for so few steps. Use fewer, or add patients."
    else:
        cause = (
            f"The series are too short or too few: there are {panel.steps} usable steps, and the longest "
            f"stretch without a gap has {panel.depth.max() + 1}. Add patients or steps."
        )
    return InputError(
        f"Too few steps to test even order 1. {cause} The test needs {max(rows_needed(panel), runs + 1)} "
        f"sets of three consecutive values of one state variable, and the most complete one has {runs}."
    )


def shortfall_notes(panel: Panel, used: Panel, tests: Sequence[OrderTest], max_order: int) -> tuple[str, ...]:
    """Write notes on what limited the search. `used` is the sample of the panel that was analysed."""
    notes, last = [], tests[-1]
    if used is not panel:
        notes.append(f"The estimate used a random sample of {used.steps:,} of the {panel.steps:,} steps.")
    windows = np.count_nonzero(used.depth > last.k)
    if windows - last.scan.terms < ROWS_TO_SEE and 4 * last.k * len(panel.names) > windows > LEAST_ROWS:
        notes.append(
            f"There are too many variables for these steps to show a weak effect past lag {last.k}: "
            f"{len(panel.names)} variables in {panel.steps:,} steps. Use fewer variables, or add patients."
        )
    elif last.scan.searched_lag <= max_order:
        notes.append(
            f"The data allow a search up to lag {last.scan.searched_lag} only. Longer memory would go unseen."
        )
    if holes := _holes(panel):
        notes.append(f"The variables with the most missing values are {holes}. Nothing was filled in.")
    rows = [test for test in tests if test.scan.searched_lag > test.k][-1].rows
    thin = [
        f"{name} ({count})"
        for name, count in zip(panel.state_names, rows, strict=True)
        if count < ROWS_TO_SEE
    ]
    if thin and len(thin) < panel.p:
        notes.append(f"Too few rows are left to see weak memory in {listed(thin)}. {_CARRY}")
    return tuple(notes)


def hole_warnings(panel: Panel, test: OrderTest) -> tuple[str, ...]:
    """Warn if missing values may explain why `test`, the last rejected order, was rejected."""
    linked = {cell.target for cell in test.cells if cell.rejects}
    unmet = [
        (j, name)
        for j, name in (test.scan.next_state.unmet if test.scan.next_state else ())
        if linked & {j, -1}
    ]
    if not unmet:
        return ()
    states, sources = sorted({panel.names[j] for j, _ in unmet}), sorted({name for _, name in unmet})
    return (
        f"The next {listed(states)} depends on {listed(sources)}, which is too often missing. Older steps "
        f"then make up for the missing values, so the order may be too high. {_CARRY}",
    )


def _holes(panel: Panel) -> str:
    shares = np.isnan(np.hstack([panel.x, panel.context])).mean(axis=0)
    names = panel.names + panel.context_names
    worst = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _NOTABLE]
    return listed(f"{names[j]} ({shares[j]:.0%} missing)" for j in worst)
