"""Assemble the cohort from the table of steps: choose its variables and patients, and summarise them."""

from dataclasses import dataclass, replace

import polars as pl

from orderlib.cohort.counts import CohortSummary, VariableSummary
from orderlib.cohort.groups import ResampledGroup
from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.cohort.notes import Notes, total, warning
from orderlib.cohort.resampling import selection
from orderlib.cohort.resampling.series import Series
from orderlib.cohort.resampling.stays import with_stays_excluded
from orderlib.cohort.resampling.tabulate import anchors, with_levels
from orderlib.cohort.resampling.timing import timed_actions
from orderlib.cohort.resampling.units import OwnUnit
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.survey import Survey
from orderlib.cohort.variables import Variable
from orderlib.cohort.warnings import absent, quality
from orderlib.cohort.warnings.merged import merged
from orderlib.cohort.warnings.scales import other_scales, two_scales
from orderlib.cohort.warnings.wild import with_wild_values

#: A state counts as averaged if its steps hold at least this many readings on average.
_SEVERAL_READINGS = 1.5


@dataclass(frozen=True)
class _Roles:
    """The variables that enter the estimate, and how."""

    #: For each variable, used or not, its column in the table.
    columns: dict[str, str]
    used: list[Variable]
    static: set[str]
    #: The states and actions that change within a patient. If no state does, all that have a reading.
    states: list[Variable]
    actions: list[Variable]

    def columns_of(self, variables: list[Variable]) -> dict[str, str]:
        return {each.name: self.columns[each.name] for each in variables}


def assemble(
    found: Survey,
    series: Series,
    whole: ResampledGroup,
    units: dict[str, OwnUnit],
    settings: CohortSettings,
    every_warning: bool,
) -> Cohort:
    """Build the cohort and its summary. `series` and `whole` cover all the groups of patients together."""
    read, variables, persons = found.read, found.variables, series.stays.persons if series.stays else {}
    notes = series.notes + whole.notes
    counted = {cause.partition(":")[0] for _, _, cause in notes.counts}
    absent.refuse_absent_sources(read, variables, whole.recorded | counted, settings)
    if not (observed := [each for each in anchors(variables) if each.name in whole.valued]):
        raise absent.no_readings(read, variables, notes, settings)
    settings = selection.with_ids_as_read(settings, {*series.ids, *persons.values()})
    if series.stays:
        settings = with_stays_excluded(settings, series.stays)

    table, columns = with_levels(whole.steps.table, variables, settings)
    roles, idle = _roles(table, columns, variables, observed, whole, settings)
    usable = selection.usable_steps(table, whole.steps.entered, roles.states)
    needs = [roles.columns_of(roles.states), roles.columns_of(roles.actions)]
    patients = selection.describe_patients(table, usable, series.ids, persons, needs, settings, notes)
    included = table["patient"].is_in([each.id for each in patients if each.included])
    kept = table.filter(included & usable)
    notes += total(
        [
            absent.unread_variables(read),
            idle,
            selection.exclusions(patients, settings),
            quality.few_steps(kept.height, int(included.sum()), list(needs[0])),
            *(_doubts(kept, each, roles, whole) for each in roles.used),
            quality.similar_ids(sorted({persons.get(who, who) for who in series.ids})),
        ]
    )
    summary = CohortSummary(
        format=read.format,
        step="visit" if settings.has_uneven_plan else settings.step,
        simulated=read.simulated,
        variables=tuple(
            _described(each, roles, table, included & usable, units[each.name].shown) for each in variables
        ),
        patients=patients,
        unplaced=selection.unplaced_counts(series.ids, notes),
        skipped_files=read.skipped,
        warnings=tuple(notes.warnings)
        if every_warning
        else merged(notes.warnings, [*series.ids, *read.files]),
    )
    needed = roles.columns_of(roles.used or observed)
    summary, wild = with_wild_values(summary, table, needed, usable)
    averaged = [each.name for each in roles.states if _is_averaged(each, roles, kept)]
    timed = timed_actions(whole.followed, variables, settings)
    cohort = Cohort(
        table,
        summary,
        needed,
        usable,
        found.labels,
        last_readings={
            name: whole.steps.last[name]
            for name in averaged
            if not _is_same(whole.steps.last[name], table[name])
        },
        stays=series.stays,
        days=whole.steps.days
        if len(found.beeps) > 1 and settings.step == "beep" and not settings.overnight
        else None,
        wild_warnings=wild,
        all_columns=columns,
        basal_in_action=settings.basal_in_action,
        early_actions=tuple(each.name for each in timed if not each.shift),
        leaking_shifts=tuple(each.name for each in timed if each.shift > 0),
    )
    return replace(cohort, summary=summary.model_copy(update=_spacing(cohort, settings)))


def _roles(
    table: pl.DataFrame,
    columns: dict[str, str],
    variables: tuple[Variable, ...],
    observed: list[Variable],
    whole: ResampledGroup,
    settings: CohortSettings,
) -> tuple[_Roles, Notes]:
    reasons = {
        each.name: selection.why_uninformative(table[columns[each.name]], each, each.name in whole.recorded)
        for each in variables
        if each.role != "unused"
    }
    used = [each for each in variables if each.name in reasons and not reasons[each.name]]
    static = selection.static_variables(
        table.filter(~pl.col("patient").is_in(settings.exclude_patients)),
        {each.name: columns[each.name] for each in used or observed},
    )
    moving = [each for each in used if not each.carry and each.name not in static]
    states, actions = ([each for each in moving if each.role == role] for role in ("state", "action"))
    # A lone patient is often read for `State.transform`, and is then likely to have constant variables.
    alone = " A saved state still uses any values that it has." * (table["patient"].n_unique() == 1)
    return _Roles(columns, used, static, states or observed, actions), total(
        warning(reason + alone) for reason in reasons.values() if reason
    )


def _doubts(steps: pl.DataFrame, variable: Variable, roles: _Roles, whole: ResampledGroup) -> Notes:
    name, notes = variable.name, Notes()
    if name in whole.mixed_scales and name not in roles.static:
        # Each group of patients, such as a hospital's, may have one scale, so all steps are judged too.
        pooled = two_scales(steps.select("patient", value=name), variable)
        found = (whole.mixed_scales[name], pooled, other_scales(steps, variable))
        notes += next((each for each in found if each.findings), Notes()) + whole.odd_stretches[name]
    if variable.role == "action" and not variable.carry:
        notes += quality.fixed_actions(steps, roles.columns[name], name)
        notes += quality.unknown_actions(steps, roles.columns[name], name)
    return notes


def _spacing(cohort: Cohort, settings: CohortSettings) -> dict[str, object]:
    """The summary's fields for visits at uneven times."""
    column = cohort.spacing_column(settings)
    days = pl.Series() if column is None else cohort.table.select(column).to_series().drop_nulls()
    if days.n_unique() < 2:
        return {}
    unit = settings.time_format if settings.time_format in ELAPSED_SECONDS else "days"
    spacing = days * ELAPSED_SECONDS["days"] / ELAPSED_SECONDS[unit]
    return {"spacing": tuple(spacing.quantile(share) for share in (0.05, 0.5, 0.95)), "spacing_unit": unit}


def _is_averaged(variable: Variable, roles: _Roles, steps: pl.DataFrame) -> bool:
    if variable not in roles.used or variable.carry or variable.name in roles.static:
        return False
    if not variable.is_measured_state or variable.aggregation != "mean":
        return False
    readings = steps[f"{variable.name}_readings"].filter(steps[variable.name].is_not_null())
    return readings.sum() >= _SEVERAL_READINGS * max(len(readings), 1)


def _is_same(last: pl.Series, means: pl.Series) -> bool:
    """Whether the last readings equal the means, as where a step's readings share a coarse timestamp."""
    return bool(((last - means).abs() <= 1e-9 * means.abs()).all())


def _described(
    variable: Variable, roles: _Roles, table: pl.DataFrame, kept: pl.Series, stated_unit: str
) -> VariableSummary:
    """Summarise one variable. `kept` selects the table's steps that enter the estimate."""
    used, static, column = variable in roles.used, variable.name in roles.static, roles.columns[variable.name]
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
