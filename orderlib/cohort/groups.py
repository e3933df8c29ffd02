"""The two jobs that turn a group of patients' events into rows of the table. They can run on any worker.

Between them, the units that all groups have found are compared, and one is chosen for each variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import polars as pl

from orderlib.cohort.notes import Notes, total
from orderlib.cohort.packed import Block, pack, unpack
from orderlib.cohort.resampling.categories import coded
from orderlib.cohort.resampling.clean import clean_streams
from orderlib.cohort.resampling.series import Series, into_series
from orderlib.cohort.resampling.tabulate import Steps, grid_of, tabulate
from orderlib.cohort.resampling.timing import steps_followed
from orderlib.cohort.resampling.units import OwnUnit, unit_counts
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable
from orderlib.cohort.warnings.filled import filled_stretches
from orderlib.cohort.warnings.quality import stretches_of_zeros
from orderlib.cohort.warnings.scales import two_scales
from orderlib.cohort.warnings.values import doubtful_values


@dataclass(frozen=True)
class CutGroup:
    """A group whose events have been cut into series, and packed again."""

    series: Series
    events: Block
    #: What `unit_counts` gives.
    units: pl.DataFrame
    #: For each variable with nonzero values, whether all of those have an end time.
    ends: dict[str, bool]


@dataclass(frozen=True)
class ResampledGroup:
    steps: Steps
    notes: Notes
    #: The variables that have events after cleaning, and those that have values.
    recorded: frozenset[str]
    valued: frozenset[str]
    #: By variable, warnings that matter only if it enters the estimate and changes within a patient.
    mixed_scales: dict[str, Notes]
    odd_stretches: dict[str, Notes]
    #: What `steps_followed` gives.
    followed: pl.DataFrame

    @classmethod
    def total(cls, groups: Sequence["ResampledGroup"]) -> "ResampledGroup":
        judged = groups[0].mixed_scales
        return cls(
            Steps.total([each.steps for each in groups]),
            total(each.notes for each in groups),
            frozenset(name for each in groups for name in each.recorded),
            frozenset(name for each in groups for name in each.valued),
            {name: total(each.mixed_scales[name] for each in groups) for name in judged},
            {name: total(each.odd_stretches[name] for each in groups) for name in judged},
            pl.concat(each.followed for each in groups),
        )


def cut_group(
    blocks: Sequence[Block],
    variables: tuple[Variable, ...],
    labels: dict[str, tuple[str, ...]],
    beeps: range,
    settings: CohortSettings,
) -> CutGroup:
    events, series = into_series(coded(unpack(blocks), labels), variables, beeps, settings)
    ends = events.filter(pl.col("value") != 0).group_by("variable").agg(pl.col("end").null_count() == 0)
    return CutGroup(series, pack(events), unit_counts(events), dict(ends.iter_rows()))


def resample_group(
    group: CutGroup,
    variables: tuple[Variable, ...],
    units: dict[str, OwnUnit],
    silence: timedelta | None,
    settings: CohortSettings,
) -> ResampledGroup:
    # An enumeration sorts and joins as a number.
    events = unpack([group.events]).cast({"patient": pl.Enum(group.series.ids)})
    streams, cleaning = clean_streams(events, variables, units, settings)
    del events
    doubts = total(doubtful_values(streams[each.name], each, units[each.name].name) for each in variables)
    grid, strays = grid_of(streams, variables, settings)
    steps, resampling = tabulate(streams, variables, group.series.points, grid, silence, settings)
    judged = [each for each in variables if each.role != "unused" and not (each.category or each.timeless)]
    return ResampledGroup(
        steps,
        total([cleaning, doubts, strays, resampling]),
        recorded=frozenset(name for name, stream in streams.items() if stream.height),
        valued=frozenset(name for name, stream in streams.items() if stream["value"].count()),
        mixed_scales={each.name: two_scales(streams[each.name], each) for each in judged},
        odd_stretches={each.name: _odd_stretches(streams[each.name], each) for each in judged},
        followed=steps_followed(streams, variables, grid, settings),
    )


def _odd_stretches(stream: pl.DataFrame, variable: Variable) -> Notes:
    notes = stretches_of_zeros(stream, variable)
    return (
        notes + filled_stretches(stream, variable) if variable.is_measured_state and stream.height else notes
    )


def with_idle_drips(
    variables: tuple[Variable, ...], groups: Sequence[CutGroup], settings: CohortSettings
) -> tuple[Variable, ...]:
    """Set `empty = "zero"` for each variable whose drips all have an end, since none runs between them."""

    def stops(variable: Variable) -> bool:
        entry = settings.variables.get(variable.name)
        ends = [each.ends[variable.name] for each in groups if variable.name in each.ends]
        return (
            variable.is_drip
            and not (variable.timeless or (entry and entry.empty))
            and bool(ends)
            and all(ends)
        )

    return tuple(replace(each, empty="zero") if stops(each) else each for each in variables)
