"""Build a cohort from its files: read, survey, cut into series, clean and resample, and select."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from orderlib.cohort.groups import ResampledGroup, cut_group, resample_group, with_idle_drips
from orderlib.cohort.notes import total
from orderlib.cohort.packed import Packed
from orderlib.cohort.reading import read_packed
from orderlib.cohort.resampling.series import Series
from orderlib.cohort.resampling.units import own_units
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.sources import find_sources
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.summary import assemble
from orderlib.cohort.survey import survey

#: Runs the jobs of one named stage and returns their results. A job is a function without arguments.
RunJobs = Callable[[str, Sequence[Callable[[], Any]]], list[Any]]


def one_by_one(_stage: str, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run the jobs in turn. polars uses every core within a job, and two at once would double the memory."""
    return [job() for job in jobs]


def load_cohort(path: Path, settings: CohortSettings) -> Cohort:
    """The cohort in a file or folder."""
    return build_cohort(read_packed(find_sources(path, settings), settings), settings)


def build_cohort(
    packed: Packed, settings: CohortSettings, every_warning: bool = False, run: RunJobs = one_by_one
) -> Cohort:
    """Build the cohort from its events. The result does not depend on how they were split into files."""
    found = survey(packed, settings)
    cut = run(
        "Cutting into series",
        [
            partial(cut_group, blocks, found.variables, found.labels, found.beeps, settings)
            for blocks in packed.groups()
        ],
    )
    found = replace(found, variables=with_idle_drips(found.variables, cut, settings))
    units, chosen = own_units(pl.concat(group.units for group in cut), found.variables)
    series = Series.total([group.series for group in cut], found.read.notes)
    silence = settings.silence_length or found.read.max_silence
    jobs = [partial(resample_group, group, found.variables, units, silence, settings) for group in cut]
    whole = ResampledGroup.total(run("Resampling", jobs))
    return assemble(
        found, series, replace(whole, notes=total([chosen, whole.notes])), units, settings, every_warning
    )
