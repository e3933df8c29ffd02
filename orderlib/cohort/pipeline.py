"""From files to a cohort: read, cut into series, clean, resample, check and select."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from orderlib.cohort.counts import CohortSummary, VariableSummary
from orderlib.cohort.events import Events, Seen, readable
from orderlib.cohort.layouts.columns import PATIENTS
from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.cohort.notes import Notes, total, warning
from orderlib.cohort.reading import read_sources
from orderlib.cohort.resampling import selection
from orderlib.cohort.resampling.categories import code_categories
from orderlib.cohort.resampling.clean import clean_streams
from orderlib.cohort.resampling.grid import Grid
from orderlib.cohort.resampling.series import into_series
from orderlib.cohort.resampling.stays import with_stays_excluded
from orderlib.cohort.resampling.tabulate import anchors, grid_of, tabulate, with_levels
from orderlib.cohort.resampling.timing import followed_by_readings
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.sources import find_sources
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.variables import LONG_ACTING, Variable
from orderlib.cohort.warnings import absent, quality
from orderlib.cohort.warnings.filled import filled_stretches
from orderlib.cohort.warnings.idle import idle_reading_settings
from orderlib.cohort.warnings.merged import merged
from orderlib.cohort.warnings.scales import other_scales, two_scales
from orderlib.cohort.warnings.values import doubtful_values
from orderlib.cohort.warnings.wild import with_wild_values
from orderlib.errors import InputError
from orderlib.phrases import listed

Streams = dict[str, pl.DataFrame]
#: A state counts as averaged from this many readings in the mean step.
_SEVERAL_READINGS = 1.5


def load_cohort(path: Path, settings: CohortSettings) -> Cohort:
    """The cohort in a file or folder."""
    return build_cohort(list(read_sources(find_sources(path, settings), settings)), settings)


def build_cohort(parts: list[Events], settings: CohortSettings, every_warning: bool = False) -> Cohort:
    """The cohort that the sources' events make together, however they were cut into files."""
    read = _together(parts, settings)
    events, variables, labels = code_categories(read.table, _variables(read, settings))
    series = into_series(replace(read, table=events), variables, settings)
    variables, ids, stays = series.variables, series.ids, series.stays
    persons = stays.persons if stays else {}
    settings = selection.with_ids_as_read(settings, {*ids, *persons.values()})
    if stays:
        settings = with_stays_excluded(settings, stays)
    cleaned = clean_streams(series.events, variables, settings)
    streams, notes = cleaned.events, series.notes + cleaned.notes
    notes += total(
        doubtful_values(streams[each.name], each, cleaned.units[each.name].name) for each in variables
    )
    recorded = {name for name, stream in streams.items() if stream.height}
    counted = {cause.partition(":")[0] for _, _, cause in notes.counts}
    absent.refuse_absent_sources(read, variables, recorded | counted, settings)
    if not (observed := anchors(streams, variables)):
        raise absent.no_readings(read, variables, notes, settings)
    grid, strays = grid_of(streams, variables, settings)
    steps = tabulate(streams, series, grid, settings.silence_length or read.max_silence, settings)
    table, columns = with_levels(steps.table, variables, settings)

    wanted = [variable for variable in variables if variable.role != "unused"]
    idle = [
        selection.why_uninformative(table[columns[each.name]], each, each.name in recorded) for each in wanted
    ]
    notes = total(
        [notes, absent.unread_variables(read), strays, steps.notes, *map(warning, filter(None, idle))]
    )
    used = [variable for variable, reason in zip(wanted, idle, strict=True) if not reason]
    needed = {variable.name: columns[variable.name] for variable in used or observed}
    static = selection.static_variables(
        table.filter(~pl.col("patient").is_in(settings.exclude_patients)), needed
    )
    moving = [variable for variable in used if not variable.carry and variable.name not in static]
    states = [variable for variable in moving if variable.role == "state"] or observed
    actions = [variable for variable in moving if variable.role == "action"]
    usable = selection.usable_steps(table, steps.entered, states)
    needs = [{each.name: columns[each.name] for each in group} for group in (states, actions)]
    patients = selection.describe_patients(table, usable, ids, persons, needs, settings, notes)

    included = table["patient"].is_in([each.id for each in patients if each.included])
    kept = table.filter(included & usable)
    notes += total(
        [
            selection.exclusions(patients, settings),
            quality.few_steps(kept.height, int(included.sum()), list(needs[0])),
            *(
                _quality(kept, streams[each.name], each, each.name in static, needed[each.name])
                for each in used
            ),
            quality.similar_ids(sorted({persons.get(who, who) for who in ids})),
        ]
    )
    summary = CohortSummary(
        format=read.format,
        step="visit" if settings.has_uneven_plan else settings.step,
        simulated=read.simulated,
        variables=tuple(
            _described(
                each,
                each in used,
                each.name in static,
                table,
                columns[each.name],
                included & usable,
                cleaned.units[each.name].shown,
            )
            for each in variables
        ),
        patients=patients,
        unplaced=selection.unplaced_counts(ids, notes),
        skipped_files=read.skipped,
        warnings=tuple(notes.warnings) if every_warning else merged(notes.warnings, [*ids, *read.files]),
    )
    summary, wild = with_wild_values(summary, table, needed, usable)
    last = {
        each.name: steps.last[each.name]
        for each in states
        if each in moving
        and _is_averaged(each, kept)
        and not _is_same(steps.last[each.name], table[each.name])
    }
    timed = _timed_actions(streams, variables, grid, settings)
    by_day = series.points and series.points.per_day > 1 and not settings.overnight
    cohort = replace(
        Cohort(table, summary, needed, usable, labels, last, stays, steps.days if by_day else None, wild),
        all_columns=columns,
        basal_in_action=settings.basal_in_action,
        early_actions=tuple(each.name for each in timed if not each.shift),
        leaking_shifts=tuple(each.name for each in timed if each.shift > 0),
    )
    return replace(cohort, summary=summary.model_copy(update=_spacing(cohort, settings)))


def _spacing(cohort: Cohort, settings: CohortSettings) -> dict[str, object]:
    """The summary's fields for visits at uneven times."""
    column = cohort.spacing_column(settings)
    days = pl.Series() if column is None else cohort.table.select(column).to_series().drop_nulls()
    if days.n_unique() < 2:
        return {}
    unit = settings.time_format if settings.time_format in ELAPSED_SECONDS else "days"
    spacing = days * ELAPSED_SECONDS["days"] / ELAPSED_SECONDS[unit]
    return {"spacing": tuple(spacing.quantile(share) for share in (0.05, 0.5, 0.95)), "spacing_unit": unit}


def _together(parts: list[Events], settings: CohortSettings) -> Events:
    """The batches as one. Nothing in it depends on how the files were dealt into batches."""
    read = readable(parts)
    skipped = tuple(sorted((file for part in parts for file in part.skipped), key=lambda file: file.name))
    of_files = total(part.notes for part in read)
    notes = total(
        [
            *(part.notes for part in parts if not part.format),
            Notes(of_files.counts, tuple(sorted(of_files.findings, key=lambda finding: finding.text))),
            *(warning(f"Skipped {file.name}: {file.reason}") for file in skipped),
        ]
    )
    if not read:
        raise InputError("No file could be read.\n" + "\n".join(notes.warnings[-10:]))
    formats = sorted({part.format for part in read})
    if len({part.measured for part in read}) > 1:
        raise InputError(
            f"The folder mixes cohorts that cannot be pooled ({listed(formats)}): they record exercise on "
            "different scales. Give the folder of one cohort."
        )
    seen = Seen.total([part.seen for part in read])
    notes += idle_reading_settings(read, seen, notes, settings)
    if len(set(formats) - {PATIENTS}) > 1 and not settings.tables:
        notes += warning(f"Files of several layouts ({listed(formats)}) were read as one cohort.")
    return replace(
        read[0],
        format=" and ".join(formats),
        table=pl.concat([part.table for part in read], rechunk=True),
        notes=notes,
        seen=seen,
        files=tuple(sorted({name for part in parts for name in part.files})),
        skipped=skipped,
        simulated=any(part.simulated for part in read),
    )


def _timed_actions(
    streams: Streams, variables: tuple[Variable, ...], grid: Grid, settings: CohortSettings
) -> list[Variable]:
    """The actions whose stamps show that a state was read after them within their step."""
    if settings.counts_steps:
        return []
    actions = [each for each in variables if each.role == "action"]
    basal = {"basal"} if settings.basal_in_action else set()
    followed = followed_by_readings(streams, variables, {each.name for each in actions} | basal, grid)
    if followed & basal:
        followed.add("bolus")
    return [each for each in actions if each.name in followed]


def _variables(read: Events, settings: CohortSettings) -> tuple[Variable, ...]:
    """The settings' variables, with what the format knows of them."""
    variables = []
    for variable in settings.all_variables():
        if variable.is_mark:
            continue
        if variable == LONG_ACTING and not (read.table["variable"] == variable.name).any():
            continue
        entry = settings.variables.get(variable.name)
        measured = variable.name in read.measured and not (entry and entry.empty)
        variables.append(replace(variable, empty="unknown", secondary=True) if measured else variable)
    return tuple(variables)


def _is_averaged(variable: Variable, steps: pl.DataFrame) -> bool:
    if not variable.is_measured_state or variable.aggregation != "mean":
        return False
    readings = steps[f"{variable.name}_readings"].filter(steps[variable.name].is_not_null())
    return readings.sum() >= _SEVERAL_READINGS * max(len(readings), 1)


def _is_same(last: pl.Series, means: pl.Series) -> bool:
    """Where a step's readings share one coarse stamp, the last is their mean."""
    return bool(((last - means).abs() <= 1e-9 * means.abs()).all())


def _quality(
    steps: pl.DataFrame, stream: pl.DataFrame, variable: Variable, static: bool, column: str
) -> Notes:
    notes = Notes()
    if not variable.category and not static:
        mixed = two_scales(stream, variable)
        notes += mixed if mixed.findings else other_scales(steps, variable)
        notes += quality.stretches_of_zeros(stream, variable)
        if variable.is_measured_state:
            notes += filled_stretches(stream, variable)
    if variable.role == "action" and not variable.carry:
        notes += quality.fixed_actions(steps, column, variable.name)
        notes += quality.unknown_actions(steps, column, variable.name)
    return notes


def _described(
    variable: Variable,
    used: bool,
    static: bool,
    table: pl.DataFrame,
    column: str,
    kept: pl.Series,
    stated_unit: str,
) -> VariableSummary:
    """`kept` picks the estimate's steps from the table."""
    values, holes_left = table[column].filter(kept), None
    if used and variable.carry:
        carried = table.select(pl.col(column).forward_fill().shift().over("patient")).to_series()
        holes_left = carried.filter(kept).null_count()
    unit = variable.unit.removesuffix("/h") if variable.aggregation == "rate" else variable.unit
    distinct = values.drop_nulls().unique().sort().to_list() if variable.role == "action" else []
    return VariableSummary(
        name=variable.name,
        role=variable.role,
        unit=unit or stated_unit,
        aggregation=variable.aggregation,
        levels=variable.levels,
        used=used,
        category=bool(variable.category),
        carry=variable.carry,
        static=used and static,
        holes=values.null_count() if used else 0,
        holes_left=holes_left,
        codes=len(distinct) if distinct == list(range(len(distinct))) else 0,
    )
