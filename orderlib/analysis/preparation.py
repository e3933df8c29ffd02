"""Dependence on earlier steps that the preparation of the data made: by averaging, carrying or misplacing."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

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
from orderlib.shares.remembered import Remembered

#: A share this many times its noise level is too large for an equal one at lag 1 to have gone unseen.
_CLEAR = 3.0


@dataclass(frozen=True, eq=False)
class LastReadings:
    """A cohort's panel with each step's last reading in place of its mean."""

    states: tuple[str, ...]  #: those that were means of several readings
    panel: Panel

    @classmethod
    def of(cls, cohort: Cohort, settings: CohortSettings) -> "LastReadings | None":
        """None where no state was averaged, or the last readings never vary."""
        if cohort.last_readings:
            with suppress(InputError):
                return cls(tuple(cohort.last_readings), cohort.without_averaging().panel(settings))
        return None


def check_averaging(result: OrderResult, last: LastReadings | None, runner: Runner) -> OrderResult:
    """The result with a warning if its last lag goes without averaging, and with a note if it stays.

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
        return result.remarked(notes=[f"Too few steps are left to tell whether averaging made lag {lag}."])
    trial = f"With each step's last reading of {names} in place of the mean"
    setting = joined(f'{variable_key(name)}.aggregation = "last"' for name in last.states)
    if OrderTest(scan).rejected:
        stays = (
            f"Averaging alone did not make lag {lag}. {trial} ({setting}), "
            f"memory past {counted(lag - 1, 'step')} remains."
        )
        return result.remarked(notes=[stays])
    goes = (
        f"Averaging within a step seems to have made lag {lag}. {trial}, no memory is found past "
        f"{counted(lag - 1, 'step')}. If your model can take that reading, set {setting}."
    )
    return result.remarked(warnings=[goes])


def carried_states(panel: Panel) -> list[str]:
    """A warning for each state that has too many flat stretches. Actions and categories do by nature."""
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
    """A warning for each action that informs at lag 2 and not at lag 1. `remedy` words how to shift it."""
    found = []
    for action in actions:
        links = [link for link in remembered if link.source == action]
        late = [link for link in links if link.lag == 2 and link.share > _CLEAR * link.noise]
        if late and not any(link.lag == 1 for link in links):
            link = max(late, key=lambda link: link.share)
            part = "the spread of " if link.kind == "spread" else ""
            found.append(
                f"The latest {action} informs no next state, while the one before it informs {part}"
                f"{link.target} ({percent(link.share)} of the squared error). If each row holds the action "
                f"of the step after it, {remedy(action)}. A real delay looks the same, and needs no shift: "
                "check how the rows were made."
            )
    return found
