"""From files to the panel that is fitted."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.events import Events
from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.sources import Source, read_source
from orderlib.errors import InputError
from orderlib.estimate.panel import Panel
from orderlib.preparation.averaging import LastReadings
from orderlib.settings import Settings, idle_settings
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import code_digest, digest
from orderlib.tasks.workspace.pseudonyms import discreet


@dataclass(frozen=True, eq=False)
class Prepared:
    """A cohort that is ready to be fitted. `last_readings` is None where no state was averaged."""

    summary: CohortSummary
    panel: Panel
    last_readings: LastReadings | None


def source_key(source_digest: str, settings: Settings) -> str:
    reading = settings.cohort_settings() | {"step": settings.reading_step}
    return digest("read", code_digest("orderlib.cohort.sources"), source_digest, reading)


@stage("read")
def read_sources(
    sources: dict[str, Source], settings: Settings, cache: Cache, advance: Callable[[], None]
) -> dict[str, Events]:
    """Read and keep each source, given by the digest that its content had when it was found."""
    found = {}
    for source_digest, source in sources.items():
        with discreet(settings):
            found[source_digest] = read_source(source, settings)
            # Otherwise the new content would be kept under the digest of the old.
            if source.digest() != source_digest:
                raise InputError(f"{source.label} changed while it was read. Run again once it is complete.")
        cache.put(source_key(source_digest, settings), found[source_digest])
        advance()
    return found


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
