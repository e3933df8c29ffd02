"""Detects dependence on earlier steps that comes from averaging, carrying forward or misaligned rows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from orderlib.cohort.settings import CohortSettings, variable_key
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.warnings.filled import LEAST_FILLED, carried_shares
from orderlib.errors import InputError
from orderlib.estimate.order_test import OrderTest
from orderlib.estimate.result import OrderResult
from orderlib.estimate.scan import ScanJob
from orderlib.jobs import Runner
from orderlib.panel.build import Panel
from orderlib.phrases import counted, joined, percent
from orderlib.shares.left_out import Shares
from orderlib.shares.remembered import Remembered

#: A share this many times its noise level is too large for an equal one at lag 1 to have gone unseen.
_CLEAR = 3.0
#: The significance level of the test that an action is correlated with some state of its own row.
_FALSE_ASSOCIATION = 1e-4
#: An association that explains less of a state's variance is not pointed out.
_LEAST_ASSOCIATION = 0.002
#: The search for such associations takes at most this many rows, evenly spread.
_MOST_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class LastReadings:
    """A cohort's panel with each step's last reading in place of its mean."""

    states: tuple[str, ...]  #: those that were means of several readings
    panel: Panel

    @classmethod
    def of(cls, cohort: Cohort, settings: CohortSettings) -> "LastReadings | None":
        """Build the panel, or return None if no state was averaged or the last readings never vary."""
        if cohort.last_readings:
            with suppress(InputError):
                return cls(tuple(cohort.last_readings), cohort.without_averaging().panel(settings))
        return None


def check_averaging(result: OrderResult, last: LastReadings | None, runner: Runner) -> OrderResult:
    """Add a warning if the longest lag disappears without averaging, or a note if it remains.

    The means of a process of order 1 are not of order 1: the mean before the latest tells where, within the
    latest step, the process was heading. Each step's last reading has no such dependence.
    """
    # The test below is the default method's, and says nothing of a lag that only the plugin finds.
    if last is None or result.order is None or result.order == 1 or result.settings.method == "plugin":
        return result
    lag, names = result.order, joined(last.states)
    settings = result.settings
    (scan,) = runner.run(
        last.panel, [ScanJob(lag - 1, result.given, settings.max_order, settings.reach, settings.seed)]
    )
    if scan.searched_lag < lag:
        return result.remarked(notes=[f"Too few steps are left to tell whether averaging caused lag {lag}."])
    trial = f"With each step's last reading of {names} in place of the mean"
    setting = joined(f'{variable_key(name)}.aggregation = "last"' for name in last.states)
    if OrderTest(scan).rejected:
        stays = (
            f"Averaging does not explain the dependence at lag {lag}. {trial} ({setting}), "
            f"memory past {counted(lag - 1, 'step')} remains."
        )
        return result.remarked(notes=[stays])
    goes = (
        f"Averaging within a step seems to have created the dependence at lag {lag}. {trial}, no memory is "
        f"found past {counted(lag - 1, 'step')}. If your model can use the last reading, set {setting}."
    )
    if last.panel.action_names:
        goes += " That reading may come after its step's action, so keep the export's default timing."
    return result.remarked(warnings=[goes])


def carried_states(panel: Panel) -> list[str]:
    """Warn of each state that looks carried forward. Actions and categories repeat by nature."""
    found = []
    for j, name in enumerate(panel.state_names):
        if name in panel.categories:
            continue
        known = ~np.isnan(panel.x[:, j])
        values = panel.x[known, j] * panel.scale[j] + panel.centre[j]
        values[np.abs(values) < 1e-9 * panel.scale[j]] = 0.0
        lengths = np.unique(panel.series[known], return_counts=True)[1]
        shares = carried_shares(values, lengths)
        # Among thousands of series, a few have a long run by chance.
        if (share := np.average(shares, weights=lengths)) >= LEAST_FILLED:
            seldom = f", and carry={name!r} if that is most of the time" if panel.p > 1 else ""
            found.append(
                f"{name} has flat stretches that look carried forward: {share:.0%} of its values, in "
                f"{np.count_nonzero(shares):,} of {len(lengths):,} series. Filled-in values fake memory. "
                f"Pass NaN where it was not measured{seldom}."
            )
    return found


def late_actions(
    remembered: Sequence[Remembered], actions: Sequence[str], remedy: Callable[[str], str]
) -> list[str]:
    """Warn of each action that predicts at lag 2 but not at lag 1. `remedy` says how to shift it."""
    found = []
    for action in actions:
        links = [link for link in remembered if link.source == action]
        late = [link for link in links if link.lag == 2 and link.share > _CLEAR * link.noise]
        if late and not any(link.lag == 1 for link in links):
            link = max(late, key=lambda link: link.share)
            part = "the spread of " if link.kind == "spread" else ""
            found.append(
                f"The latest {action} does not help to predict the next state, but the one before it "
                f"predicts {part}{link.target} ({percent(link.share)} of the squared error). If each row "
                f"holds the action of the step after it, {remedy(action)}. A real delay looks the same, and "
                "needs no shift: a shift would pair the action with a state that it has already affected. "
                "Check how the rows were made."
            )
    return found


def outcomes_in_action_rows(
    shares: Shares, panel: Panel, shifts: Mapping[str, int], remedy: Callable[[str], str]
) -> list[str]:
    """Warn of each action that predicts no next state, but is correlated with a state of its own row."""
    if not shares.rows:  # With too few steps for any share, no link was looked for.
        return []
    informing = {link.source for link in shares.remembered}
    idle = [name for name in panel.action_names if name not in informing]
    states = [name for name in panel.state_names if not shifts.get(name)]
    found = []
    for action in idle if states else ():
        level = _FALSE_ASSOCIATION / (len(idle) * len(states))
        sizes = {state: _association(panel, action, state, level) for state in states}
        state = max(sizes, key=sizes.__getitem__)
        if sizes[state] >= _LEAST_ASSOCIATION:
            found.append(
                f"{action} does not help to predict the next state, but is correlated with {state} in its "
                f"own row ({percent(sizes[state])} of the variance, given the row before). If {state} is the "
                f"outcome that follows that row's action, as in a micro-randomised trial, {remedy(state)}. "
                "A policy that reacts to the state looks the same, and needs no shift: check how the rows "
                "were made."
            )
    return found


def _association(panel: Panel, action: str, state: str, level: float) -> float:
    """Return the squared partial correlation given the last row and context, or 0 if not significant."""
    pair = panel.x[:, [panel.names.index(action), panel.names.index(state)]]
    rows = np.flatnonzero((panel.depth > 0) & ~np.isnan(pair).any(axis=1))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    given = np.hstack([panel.x[rows - 1], panel.context[rows]])
    holes = np.isnan(given)
    design = np.column_stack([np.ones(len(rows)), np.nan_to_num(given), holes[:, holes.any(axis=0)]])
    if len(rows) < 5 * design.shape[1]:
        return 0.0
    left = pair[rows] - design @ np.linalg.lstsq(design.T @ design, design.T @ pair[rows], rcond=1e-10)[0]
    products, squares = left.prod(axis=1), (left**2).sum(axis=0)
    # The products' own spread keeps the level for rare actions and for states of uneven variance.
    if squares.min() < 1e-9 * len(rows) or products.sum() ** 2 <= chdtri(1, level) * (products**2).sum():
        return 0.0
    return float(products.sum() ** 2 / squares.prod())
