"""Arranges a record's numbers into the report's tables, and cuts large tables to fit the page."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from orderlib.cohort.counts import CohortSummary, PatientSummary
from orderlib.record.firmness import Band
from orderlib.record.forecasts import Diagnostics, Forecast, Link

MOST_SOURCES, MOST_LAGS, MOST_ORDERS, MOST_PATIENTS = 8, 8, 8, 40
MOST_TICKS, NARROW_ORDERS = 7, 3


@dataclass(frozen=True)
class Strip:
    """The bands of one setting along a line. Positions are in percent of its length."""

    bands: tuple[Band, ...]
    value: float
    order: int | None
    logarithmic: bool

    @property
    def own(self) -> Band:
        """The band that holds the run's own value."""
        same = [band for band in self.bands if band.order == self.order] or self.bands
        return min(same, key=lambda band: max(band.low - self.value, self.value - band.high))

    @property
    def others(self) -> list[Band]:
        """The other bands that are wide enough to name."""
        return [
            band for band in self.bands if band != self.own and self._end(band.low) != self._end(band.high)
        ]

    @property
    def ticks(self) -> list[float]:
        if self.logarithmic:
            decades = round(math.log10(self.bands[-1].high / self.bands[0].low))
            return [
                self.bands[0].low * 10**decade
                for decade in range(0, decades + 1, math.ceil(decades / MOST_TICKS))
            ]
        return [0, 0.25, 0.5, 0.75, 1]

    def position(self, value: float) -> float:
        scale = math.log if self.logarithmic else float
        low, high = scale(self.bands[0].low), scale(self.bands[-1].high)
        return round(100 * (scale(value) - low) / (high - low), 2)

    def span(self, band: Band) -> str:
        return f"{self._end(band.low):g} to {self._end(band.high):g}"

    def _end(self, value: float) -> float:
        return float(f"{value:.2g}") if self.logarithmic else round(value, 2)


@dataclass(frozen=True)
class MemoryMap:
    """The past values that predict one state variable, with a row per variable and a column per lag."""

    target: str
    sources: list[str]
    lags: list[int]
    links: dict[tuple[str, int, str], Link]  #: by source, lag and kind

    @property
    def hidden(self) -> int:
        return sum(source not in self.sources or lag not in self.lags for source, lag, _ in self.links)


@dataclass(frozen=True)
class Cause:
    """Values that were dropped or repaired for one reason, in the whole cohort."""

    fate: str
    text: str
    values: int
    patients: int  #: people, however many stays each has


@dataclass(frozen=True)
class ErrorRow:
    """A variable's forecast errors, and its column in the record's shares if it has one."""

    forecast: Forecast
    column: int | None


def error_rows(diagnostics: Diagnostics, states: Sequence[str], ranked: Sequence[str]) -> list[ErrorRow]:
    """A row for each forecast, with the variables that lose most first."""
    place = {name: number for number, name in enumerate(ranked)}
    return [
        ErrorRow(each, states.index(each.variable) if each.variable in place else None)
        for each in sorted(diagnostics.forecasts, key=lambda each: place.get(each.variable, len(place)))
    ]


def memory_maps(diagnostics: Diagnostics) -> list[MemoryMap]:
    """A map for each target with a link: every source and lag where they fit, else the strongest."""
    variables = [*diagnostics.states, *diagnostics.actions]
    longest = max((link.lag for link in diagnostics.links), default=1)
    maps = []
    for target in diagnostics.states:
        links = [link for link in diagnostics.links if link.target == target]
        if not links:
            continue
        sources, lags = variables, list(range(1, longest + 1))
        if len(sources) > MOST_SOURCES:
            strongest = list(dict.fromkeys(link.source for link in links))[:MOST_SOURCES]
            sources = [name for name in variables if name in strongest]
        if len(lags) > MOST_LAGS:
            lags = _first([*(link.lag for link in links), *lags], MOST_LAGS)
        cells = {(link.source, link.lag, str(link.kind)): link for link in links}
        maps.append(MemoryMap(target, sources, lags, cells))
    return maps


def shown_orders(max_order: int, order: int | None, use: int | None = None) -> list[int]:
    """The columns of a table: every k where they fit, and always the first, k̂, the k to use and the last."""
    spaced = range(1, max_order + 1, math.ceil(max_order / MOST_ORDERS))
    return _first([max_order, order or 1, use or 1, *spaced], MOST_ORDERS)


def narrow_orders(max_order: int, use: int | None, shown: Sequence[int]) -> list[int]:
    """Those of the `shown` columns that a phone has room for: the k to use, the first and the last."""
    return _first([use or 1, 1, max_order, *shown], NARROW_ORDERS)


def shown_patients(cohort: CohortSummary) -> list[PatientSummary]:
    """Everyone where they fit; otherwise those left out, then those with the least coverage."""
    if len(cohort.patients) <= MOST_PATIENTS:
        return list(cohort.patients)
    ranked = sorted(cohort.patients, key=lambda one: (one.included, one.usable_steps / max(one.steps, 1)))
    return ranked[:MOST_PATIENTS]


def causes(cohort: CohortSummary) -> list[Cause]:
    """Dropped values, then repaired ones, each with the most frequent cause first."""
    tallies: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for each in cohort.changes():
        tallies[each.fate, each.cause][each.person] += each.values
    found = [Cause(fate, text, tally.total(), len(tally)) for (fate, text), tally in tallies.items()]
    return sorted(found, key=lambda cause: (cause.fate, -cause.values))


def _first(candidates: Iterable[int], most: int) -> list[int]:
    return sorted(list(dict.fromkeys(candidates))[:most])
