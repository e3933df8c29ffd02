"""Build the rows of the table of steps from the cleaned events of each variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import polars as pl

from orderlib.cohort.notes import Noted, Notes, dropped, repaired, total
from orderlib.cohort.resampling.grid import MICROSECOND, Grid, make_grid, steps_for
from orderlib.cohort.resampling.points import Points
from orderlib.cohort.resampling.resample import resample
from orderlib.cohort.resampling.stray_dates import observed_periods
from orderlib.cohort.resampling.visits import are_visits
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import DIABETES, Variable
from orderlib.errors import InputError

#: Doses are rounded before they are put in levels, so that 0.1 added forty times is not above 4.
_LEVEL_DECIMALS = 6


@dataclass(frozen=True)
class Steps:
    """The resampled steps. All four fields have the same rows, one for each patient and step."""

    #: `patient`, `time`, each variable, and the count of readings of each measured state.
    table: pl.DataFrame
    #: Whether each variable has an entry of its own.
    entered: pl.DataFrame
    #: The last reading of each measured state that is a mean.
    last: pl.DataFrame
    #: Each row's day number, which changes at each night that no lag may cross.
    days: pl.Series

    @classmethod
    def total(cls, groups: Sequence["Steps"]) -> "Steps":
        """The rows of all groups, in the order of their ids."""
        frames = zip(
            *((each.table, each.entered, each.last, each.days.to_frame()) for each in groups), strict=True
        )
        table, entered, last, days = (pl.concat(parts, rechunk=False) for parts in frames)
        if not table["patient"].is_sorted():  # Stays may sort otherwise than their persons.
            order = table.select(pl.arg_sort_by("patient", maintain_order=True)).to_series()
            table, entered, last, days = (
                each[order] if each.width else each for each in (table, entered, last, days)
            )
        return cls(table, entered, last, days.to_series())


def anchors(variables: tuple[Variable, ...]) -> list[Variable]:
    """The variables whose entries show when a patient was observed, and so where the rows begin and end."""
    states = [variable for variable in variables if variable.role == "state"]
    return [variable for variable in states if variable.is_measured_state] or states


def grid_of(
    streams: dict[str, pl.DataFrame], variables: tuple[Variable, ...], settings: CohortSettings
) -> tuple[Grid, Notes]:
    if not anchors(variables):
        raise InputError("Every state's values lack a time, so there are no steps. Check time_column.")
    observed = pl.concat(
        streams[each.name].drop_nulls("value").select("patient", "time", "end", holds=each.holds)
        for each in anchors(variables)
    )
    readings = observed.filter(~pl.col("holds")).select("patient", "time")
    # A state that holds until its stop shows that the patient was observed up to then.
    until = pl.max_horizontal("time", pl.when("holds").then(pl.col("end") - MICROSECOND))
    periods, notes = observed_periods(observed.select("patient", "time", until=until), settings.step_length)
    nearest, advice = are_visits(readings, settings)
    return make_grid(periods, steps_for(settings, nearest), settings), notes + advice


def tabulate(
    streams: dict[str, pl.DataFrame],
    variables: tuple[Variable, ...],
    points: Points | None,
    grid: Grid,
    silence: timedelta | None,
    settings: CohortSettings,
) -> tuple[Steps, Notes]:
    by_day = points and points.per_day > 1 and not settings.overnight
    days = grid.rows["step"] // points.per_day if points and by_day else grid.rows["step"] * 0
    values, counts, entered, last, notes = {}, {}, {}, {}, []
    for variable in variables:
        name = variable.name
        steps, found = _column(streams[name], variable, grid, days, silence, settings)
        notes.append(found)
        values[name] = steps["value"]
        spread = (steps["value"] != 0) & (variable.aggregation != "rate")
        entered[name] = steps["value"].is_not_null() & ((steps["readings"] > 0) | spread)
        if variable.is_measured_state:
            counts[f"{name}_readings"] = steps["readings"].fill_null(0)
            last[name] = steps["value"]
            if variable.aggregation == "mean" and (steps["readings"] > 1).any():
                latest = replace(variable, aggregation="last")
                last[name] = _column(streams[name], latest, grid, days, silence, settings)[0]["value"]
    table = pl.DataFrame(
        {"patient": grid.rows["patient"].cast(pl.String), "time": grid.times} | values | counts
    )
    if points:
        table = table.with_columns(time=points.written_times(table))
    known = {
        name: pl.select(pl.when(values[name].is_not_null()).then(each)).to_series()
        for name, each in last.items()
    }
    return Steps(table, pl.DataFrame(entered), pl.DataFrame(known), days), total(notes)


def _column(
    stream: pl.DataFrame,
    variable: Variable,
    grid: Grid,
    days: pl.Series,
    silence: timedelta | None,
    settings: CohortSettings,
) -> Noted:
    """One variable's `value` and `readings` in each row."""
    steps, notes = resample(stream, variable, grid, silence)
    steps = steps.with_columns(grid.rows["patient"], day=days)
    if variable.is_measured_state and settings.min_readings > 1:
        sparse = pl.col("readings").is_between(1, settings.min_readings - 1)
        notes += dropped(steps.filter(sparse), "step with fewer readings than min_readings", variable.name)
        steps = steps.with_columns(value=pl.when(~sparse).then("value"))
    if variable.is_reading and (settings.planned_visits or settings.step_length > timedelta(days=1)):
        # In shorter steps, several readings are normal. Here each is a visit that should have its own step.
        folded = steps.filter(pl.col("readings") > 1).select(
            pl.col("patient").repeat_by(pl.col("readings") - 1)
        )
        notes += repaired(folded.explode("patient"), "folded into a step with another reading", variable.name)
    if variable.shift:
        leaves = pl.col("day").shift(-variable.shift).over("patient", "day").is_null()
        lost = steps.filter(leaves, pl.col("readings") > 0)
        notes += dropped(lost, "shifted outside the patient's rows", variable.name)
        steps = steps.with_columns(pl.col("value", "readings").shift(variable.shift).over("patient", "day"))
    return steps, notes


def with_levels(
    table: pl.DataFrame, variables: tuple[Variable, ...], settings: CohortSettings
) -> tuple[pl.DataFrame, dict[str, str]]:
    """The table with the actions' levels, and the column that the estimate takes for each variable."""
    if settings.basal_in_action and not table["basal"].count():
        raise InputError("basal_in_action is set, and no patient has a known basal rate. Remove the setting.")
    columns = {variable.name: variable.name for variable in variables}
    added: dict[str, pl.Expr] = {}
    for variable in variables:
        amount = pl.col(variable.name)
        with_basal = settings.basal_in_action and variable.name == "bolus"
        if with_basal:
            amount += pl.col("basal")
        if variable.levels:
            above = (amount.round(_LEVEL_DECIMALS) > level for level in variable.levels)
            amount = pl.sum_horizontal(above, ignore_nulls=False).cast(pl.Int32)
        if variable.levels or with_basal:
            columns[variable.name] = f"{variable.name}_level" if added else "action"
            added[columns[variable.name]] = amount
    table = table.with_columns(**added)
    leading = [each.name for each in (DIABETES if settings.preset == "diabetes" else variables)]
    return table.select(
        "patient", "time", *leading, *added, pl.exclude("patient", "time", *leading, *added)
    ), columns
