"""Whether averaging within a step made the last lag.

The means of a process of order 1 are not of order 1: the mean before the latest tells where, within the
latest step, the process was heading. Each step's last reading has no such memory.
"""

from dataclasses import dataclass

from orderlib.cohort.settings import variable_key
from orderlib.estimate.ending import has_memory
from orderlib.estimate.jobs import OrderJob
from orderlib.estimate.panel import Panel
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import Runner
from orderlib.phrases import counted, joined


@dataclass(frozen=True, eq=False)
class LastReadings:
    """A cohort's panel with each step's last reading in place of its mean."""

    states: tuple[str, ...]  #: those that were means of several readings
    panel: Panel


def check_averaging(result: OrderResult, last: LastReadings | None, run: Runner) -> OrderResult:
    """The result with a warning if its last lag goes without averaging, and with a note if it stays."""
    # The test below is the default method's, and says nothing of a lag that only the plugin finds.
    if last is None or result.order is None or result.order == 1 or result.settings.method == "plugin":
        return result
    lag, names = result.order, joined(last.states)
    (fit,) = run(last.panel, [OrderJob(lag - 1, result.given, 0)])
    if fit.searched_lag < lag:
        return result.remarked(notes=[f"Too few steps are left to tell whether averaging made lag {lag}."])
    trial = f"With each step's last reading of {names} in place of the mean"
    setting = joined(f'{variable_key(name)}.aggregation = "last"' for name in last.states)
    if has_memory([fit]):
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
