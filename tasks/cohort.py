"""From events to the panel that is fitted."""

from contextlib import suppress
from dataclasses import dataclass

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.events import Events
from orderlib.cohort.pipeline import build_cohort
from orderlib.errors import InputError
from orderlib.estimate.panel import Panel
from orderlib.preparation.averaging import LastReadings
from orderlib.settings import Settings, idle_settings
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.pseudonyms import discreet


@dataclass(frozen=True, eq=False)
class Prepared:
    """A cohort that is ready to be fitted. `last_readings` is None where no state was averaged."""

    summary: CohortSummary
    panel: Panel
    last_readings: LastReadings | None


@stage("resample")
def resample(events: list[Events], settings: Settings) -> Prepared:
    with discreet(settings):
        cohort = build_cohort(events, settings)
        panel, last = cohort.panel(settings), None
    if cohort.last_readings:
        # Last readings that never vary leave nothing to check, and are no reason to refuse the means.
        with suppress(InputError):
            last = LastReadings(tuple(cohort.last_readings), cohort.without_averaging().panel(settings))
    warnings = (*cohort.summary.warnings, *idle_settings(settings))
    return Prepared(cohort.summary.model_copy(update={"warnings": warnings}), panel, last)
