"""Clean the events into one stream for each variable, and count every value that is dropped or changed."""

from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.precision import coarse_times
from orderlib.cohort.notes import (
    Noted,
    Notes,
    drop,
    dropped,
    dropping,
    in_turn,
    repaired,
    total,
    warning,
)
from orderlib.cohort.resampling.duplicates import without_foreign_traces, without_overlapping_exports
from orderlib.cohort.resampling.units import OwnUnit, in_own_unit
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable
from orderlib.cohort.zones import Clock
from orderlib.errors import InputError
from orderlib.phrases import listed

#: A patient may have this many timestamps with conflicting values by accident.
_FEW_CONFLICTS = 12

time, end, value = pl.col("time"), pl.col("end"), pl.col("value")


def clean_streams(
    events: pl.DataFrame, variables: tuple[Variable, ...], units: dict[str, OwnUnit], settings: CohortSettings
) -> tuple[dict[str, pl.DataFrame], Notes]:
    """Each variable's events in its own unit, sorted by patient and time."""
    events = events.with_columns(coarse=coarse_times(settings).over("file"))
    events, overlaps = without_overlapping_exports(events, variables)
    streams, notes = {}, [overlaps]
    for variable in variables:
        rows, blanks = _without_blanks(events.filter(pl.col("variable") == variable.name), variable)
        rows, converted = in_own_unit(rows, variable, units[variable.name])
        rows, ends = _with_sound_ends(rows, variable)
        streams[variable.name], copies = _without_copies(rows, variable, settings)
        notes += [blanks, converted, ends, copies]
    return streams, total(notes)


def _without_copies(rows: pl.DataFrame, variable: Variable, settings: CohortSettings) -> Noted:
    """Sort one variable's events by patient and time, and leave one reading for each timestamp."""
    if variable.is_reading and not variable.category:
        rows = _pooled_where_coarse(rows)
    rows = rows.select(
        "patient", "variable", "time", "end", "value", "seconds", "coarse", "written", "stated"
    )
    rows, notes = rows.sort("patient", "time", "end", "value", "seconds"), Notes()
    if variable.category:
        rows, notes = _one_label_a_stamp(rows)
    elif variable.is_reading or variable.aggregation == "rate":
        sources = {*variable.sources, *settings.sources_in_tables(variable.name)}
        rows, notes = _one_value_a_stamp(rows, variable, len(sources) > 1)
    if variable.is_measured_state:
        rows, foreign = without_foreign_traces(rows, variable)
        notes += foreign
    return rows, notes


def on_one_clock(events: pl.DataFrame, settings: CohortSettings) -> Noted:
    """Put all times on one clock: UTC for those with an offset, or the standard time of `timezone` if set."""
    zoned = pl.col("zoned").fill_null(False)
    zone = settings.timezone
    if zone is None:
        kinds = events.group_by("patient").agg(some=zoned.any(), every=zoned.all())
        if mixed := sorted(kinds.filter(pl.col("some") & ~pl.col("every"))["patient"]):
            raise InputError(
                f"Some times of {listed(mixed)} carry a time zone and others do not. Say which clock the "
                'others follow, such as timezone = "Europe/London" or timezone = "UTC".'
            )
        if kinds["some"].any() and (settings.context or settings.step_length > timedelta(hours=1)):
            return events, warning(
                "Times with an offset were put in UTC. Set timezone to make steps follow local days."
            )
        return events, Notes()

    clock = Clock(zone, pl.concat([events["time"], events["end"]]))

    def on_clock(column: pl.Series) -> pl.Expr:
        if settings.step_length >= timedelta(days=1):  # Calendar days, however long they are.
            return pl.when(zoned).then(clock.wall(column)).otherwise(column)
        utc = events.select(pl.when(zoned).then(column).otherwise(clock.utc(column))).to_series()
        return pl.lit(clock.standard(utc))

    events = events.with_columns(time=on_clock(events["time"]), end=pl.coalesce(on_clock(events["end"]), end))
    return drop(events, time.is_null(), "time that a change of the clocks repeats or skips")


def _without_blanks(rows: pl.DataFrame, variable: Variable) -> Noted:
    """Drop blank readings. A blank amount or rate stays, and makes its step unknown."""
    blank, notes = value.is_null() & pl.col("unrecorded").is_null(), Notes()
    if variable.is_reading or not variable.blank_is_unknown:
        lasting = end.is_not_null() & variable.blank_is_unknown
        rows, notes = drop(rows, blank & ~lasting, "blank")
    elif variable.aggregation == "rate" and rows["value"].has_nulls():
        # Some charts give a drug's amount a row of its own, beside that of its rate.
        has_rate = (value.is_not_null() & end.is_null()).any().over("patient", "time")
        rows, notes = drop(rows, blank & end.is_null() & has_rate, "blank beside a rate at its stamp")
    return rows, notes + dropped(rows.filter(blank), "blank, so its step is unknown")


def _with_sound_ends(rows: pl.DataFrame, variable: Variable) -> Noted:
    """Handle impossible end times. An amount is booked at its start, and a temporary rate is dropped."""
    is_measured = variable.is_reading and variable.empty == "unknown"
    if variable.holds:
        rows, notes = drop(rows.filter(value.is_not_null()), end < time, "impossible end")
        # A multi-state table has a row for each possible transition, and all of them hold the same state.
        repeats = end.is_not_null() & ~pl.struct("patient", "time", "end", "value").is_first_distinct()
        rows, copies = drop(rows, repeats, "equal copy")
        return rows, notes + copies
    if variable.aggregation == "count" or variable.category or is_measured:
        return rows.filter(value.is_not_null()).with_columns(end=pl.lit(None, rows.schema["end"])), Notes()
    longest = timedelta(hours=variable.longest_hours)
    wrong = pl.col("unrecorded").is_null() & ((end < time) | (end - time > longest))
    if variable.aggregation == "sum":
        notes = repaired(rows.filter(wrong), "impossible end, so booked at its start")
    else:
        rows, notes = drop(rows, wrong, "impossible end")
    if variable.is_drip:  # Without its end it would pass for a rate that holds until the next.
        rows, instants = drop(
            rows, (end == time) & pl.col("unrecorded").is_null(), "drip that ends as it starts"
        )
        notes += instants
    instant = wrong | (value.is_not_null() & (end == time))
    return rows.with_columns(end=pl.when(~instant).then(end)), notes


def _pooled_where_coarse(rows: pl.DataFrame) -> pl.DataFrame:
    """Replace readings that share a coarse timestamp by their mean, since none is known to be the last."""
    if not rows["coarse"].any() or rows.select("patient", "time").n_unique() == rows.height:
        return rows
    pooled = pl.col("coarse") & end.is_null() & pl.col("seconds").is_null()
    mean = value.sort().mean().over("patient", "time", pooled.alias("pooled"))
    return rows.with_columns(value=pl.when(pooled).then(mean).otherwise(value))


def _one_value_a_stamp(rows: pl.DataFrame, variable: Variable, pooled: bool) -> Noted:
    """Drop equal copies, and average conflicting values at one timestamp. The rows must be sorted.

    Conflicts are to be expected where the settings have `pooled` several sources.
    """
    single = end.is_null() & pl.col("seconds").is_null() & ~(pl.col("coarse") & variable.is_reading)
    patient = pl.col("patient")
    again = (single & single.shift() & (patient == patient.shift()) & (time == time.shift())).fill_null(False)
    if not rows.select(again.any()).item():
        return rows, Notes()
    rows, notes = drop(rows, again & value.eq_missing(value.shift()), "equal copy")
    rows = rows.with_columns(again=again, stamp=(~again).cum_sum())
    conflicts = rows.filter("again").unique("stamp")
    notes += repaired(conflicts, "conflicting stamp averaged")
    for who, number in conflicts.group_by("patient").len().sort("patient").iter_rows():
        if not pooled and number > max(_FEW_CONFLICTS, 0.2 * (rows["patient"] == who).sum()):
            notes += warning(
                f"{listed([who])} has conflicting {rows['variable'][0]} values at {number:,} timestamps. "
                "Two patients or two devices may share this id."
            )
    means = (
        rows.filter(pl.col("stamp").is_in(conflicts["stamp"].implode()))
        .group_by("stamp")
        .agg(mean=value.mean())
    )
    rows = rows.filter(~pl.col("again")).join(means, on="stamp", how="left", maintain_order="left")
    return rows.with_columns(value=pl.coalesce("mean", "value")).drop("again", "stamp", "mean"), notes


def _one_label_a_stamp(rows: pl.DataFrame) -> Noted:
    """Drop equal copies. Labels cannot be averaged, so conflicting ones are dropped too."""
    return in_turn(
        rows,
        dropping(~pl.struct("patient", "time", "end", "value").is_first_distinct(), "equal copy"),
        dropping(pl.struct("patient", "time", "end").is_duplicated(), "conflicting labels at one stamp"),
    )
