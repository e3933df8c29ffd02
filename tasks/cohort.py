"""From files to the panel that is fitted."""

from collections.abc import Callable

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.events import Events
from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.sources import Source, read_source
from orderlib.errors import InputError
from orderlib.estimate.panel import Panel
from orderlib.settings import Settings
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import code_digest, digest


def source_key(source_digest: str, settings: Settings) -> str:
    return digest("read", code_digest("orderlib.cohort.sources"), source_digest, settings.cohort_settings())


@stage("read")
def read_sources(
    sources: dict[str, Source], settings: Settings, cache: Cache, advance: Callable[[], None]
) -> dict[str, Events]:
    """Read and keep each source, given by the digest that its content had when it was found."""
    found = {}
    for source_digest, source in sources.items():
        found[source_digest] = read_source(source, settings)
        # Otherwise the new content would be kept under the digest of the old.
        if source.digest() != source_digest:
            raise InputError(f"{source.label} changed while it was read. Run again once it is complete.")
        cache.put(source_key(source_digest, settings), found[source_digest])
        advance()
    return found


@stage("resample")
def resample(events: list[Events], settings: Settings) -> tuple[CohortSummary, Panel]:
    cohort = build_cohort(events, settings)
    return cohort.summary, cohort.panel(settings)
