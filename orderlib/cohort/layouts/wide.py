"""Read the events of a wide table, in which each variable has a column, as in GluPredKit and most devices."""

from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.precision import coarse_times
from orderlib.cohort.files.sheet import FILE_NUMBER, cell
from orderlib.cohort.layouts.columns import GLUPREDKIT, Layout, stated_unit
from orderlib.cohort.layouts.entries import counted_as_one, left_out_counts, parsed_values, placed, with_ends
from orderlib.cohort.layouts.exports import export_events
from orderlib.cohort.layouts.feeds import Feed, check_parts
from orderlib.cohort.layouts.plans import Table
from orderlib.cohort.notes import Noted, Notes, dropped, in_turn, total, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import SourceSettings
from orderlib.cohort.variables import GLUCOSE, Variable, known_unit

_GLUPREDKIT_ROW = timedelta(minutes=5)
_INSULIN = Variable("total insulin")


def wide_events(rows: pl.DataFrame, table: Table) -> Noted:
    layout = table.layout
    left_out = left_out_counts(rows, table.sheet, layout, table.plan)
    if not layout.feeds:
        return rows.select("place").clear(), left_out
    cells, notes = in_turn(
        rows,
        lambda rows: _without_copied_rows(rows, table),
        lambda rows: _stamped_at_start(rows, layout, table.plan.settings),
        lambda rows: _cells(rows, table),
        lambda cells: _with_insulin_split(cells, layout),
    )
    events, settled = export_events(cells, table) if table.plan.device else (_events(cells, table), Notes())
    return events, left_out + notes + settled


def _cells(rows: pl.DataFrame, table: Table) -> Noted:
    """Reshape to one row for each cell that a variable is read from, and parse its value."""
    sheet, layout, plan = table.sheet, table.layout, table.plan
    settings, variables = plan.settings, plan.variables | {_INSULIN.name: _INSULIN}
    insulin = [] if layout.insulin is None else [(layout.insulin, Feed(_INSULIN, SourceSettings()))]
    parts = []
    for index, feed in (*layout.feeds, *insulin):
        name, stated = feed.name, stated_unit(sheet.header[index])
        if plan.device:  # Its brackets hold other things too.
            stated = known_unit(stated or "")
        unit = pl.lit(stated or feed.unit, pl.String)
        if name == GLUCOSE.name or (len(layout.columns) + len(insulin) == 1 and not plan.device):
            unit = pl.coalesce(cell(layout.unit), unit)
        part = rows.filter(feed.selected(sheet)) if feed.selects else rows
        check_parts(part, cell(index), feed, sheet, settings.missing)
        part = part.with_columns(text=feed.text(cell(index), settings.missing))
        part = with_ends(part, sheet, layout, feed, settings, filled=pl.col("text").is_not_null()).select(
            *("patient", "place", "time", "zoned", "end", "text"),
            variable=pl.lit(name),
            unit=unit,
            factor=pl.lit(feed.factor, pl.Float64),
            dose=pl.lit(feed.gives_doses),
        )
        if variables[name].aggregation == "count":
            part = counted_as_one(part.drop_nulls("text"), variables)
        parts.append(part)
    cells = pl.concat(parts)
    if plan.device and settings.decimal is None:  # No device marks thousands.
        marks = [mark for mark in ".," if cells["text"].str.contains(mark, literal=True).any()]
        settings = settings.model_copy(update={"decimal": marks[0] if len(marks) == 1 else None})
    return parsed_values(cells, variables, sheet.origin, settings)


def _events(cells: pl.DataFrame, table: Table) -> pl.DataFrame:
    """Make events of the filled cells, and of the empty cells that mean that a value is unknown."""
    layout, variables = table.layout, table.plan.variables
    events = [placed(cells.filter(pl.col("value").is_not_null() | pl.col("label").is_not_null()))]
    for (name,), column in cells.partition_by("variable", as_dict=True).items():
        blanks = column.filter(pl.col("value").is_null()).drop_nulls("time")
        if variables[str(name)].aggregation == "rate":
            if layout.format == GLUPREDKIT:  # Each row has a rate of its own.
                events.append(placed(blanks))
        elif variables[str(name)].empty != "unknown" and not blanks.is_empty():
            # Where "nothing" is written as 0, an empty cell means "not known".
            blank = pl.col("value").is_null() & pl.col("time").is_not_null()
            blanks = column.filter(blank, ((pl.col("value") == 0).sum() > blank.sum()).over(FILE_NUMBER))
            events.append(placed(blanks.with_columns(end="time", unrecorded=True)))
    return pl.concat(events)


def _without_copied_rows(rows: pl.DataFrame, table: Table) -> Noted:
    """Drop rows that repeat another in every cell, including a reading. They are copies, not second doses."""
    sheet, layout, plan = table.sheet, table.layout, table.plan
    if not (
        layout.has_steps
        and rows.select(pl.struct(FILE_NUMBER, "patient", "time").is_duplicated().any()).item()
    ):
        return rows, Notes()
    variables = plan.variables
    readings = [
        cell(at).is_not_null() for at, name in layout.columns.items() if variables[name].is_measured_state
    ]
    keys = (*layout.time, layout.patient)
    others = [cell(at) for at in range(len(sheet.header)) if at not in keys and sheet.header[at]]
    # Where the times are so coarse that different rows share one, equal rows may do so too.
    timed = pl.col("time").is_not_null()
    kinds, stamps = (pl.struct("patient", "time", *more).filter(timed).n_unique() for more in (others, ()))
    shares_stamps = (coarse_times(plan.settings) & (kinds > stamps)).over(FILE_NUMBER)
    repeats = ~pl.struct(FILE_NUMBER, "patient", "time", *others).is_first_distinct()
    copy = rows.select(pl.any_horizontal(readings or [False]) & repeats & ~shares_stamps).to_series()
    copies = rows.filter(copy)
    filled = ((copies.drop_nulls(str(at)), name) for at, name in layout.columns.items())
    return rows.filter(~copy), total(dropped(cells, "equal copy", name) for cells, name in filled)


def _stamped_at_start(rows: pl.DataFrame, layout: Layout, settings: CohortSettings) -> Noted:
    """Where a row's timestamp marks the end of the interval that it describes, move it to the start."""
    time = pl.col("time")
    if settings.stamps == "start" or (settings.stamps is None and layout.format != GLUPREDKIT):
        return rows, Notes()
    if settings.stamps == "end":
        gap = pl.col("gap")
        rows = rows.with_columns(gap=time.diff().over(FILE_NUMBER, "patient", order_by="time"))
        usual = gap.filter(gap > timedelta(0)).mode().min().over(FILE_NUMBER)
        return rows.with_columns(time - usual.fill_null(timedelta(0))).drop("gap"), Notes()
    on_grid = rows.select((time == time.dt.truncate(_GLUPREDKIT_ROW)).all().over(FILE_NUMBER)).to_series()
    if not on_grid.any():
        return rows, Notes()
    return rows.with_columns(time=pl.when(on_grid).then(time - _GLUPREDKIT_ROW).otherwise(time)), warning(
        "As in GluPredKit, each row is taken to describe the five minutes before its timestamp. If the "
        'table is not from GluPredKit, set stamps = "start".'
    )


def _with_insulin_split(cells: pl.DataFrame, layout: Layout) -> Noted:
    """Use GluPredKit's `insulin`, which is bolus + basal / 12, to fill in either part or to correct basal."""
    present, notes = set(layout.columns.values()), Notes()
    if layout.insulin is None:
        return cells, notes
    names = (_INSULIN.name, "bolus", "basal")
    rows = cells.filter(pl.col("variable") == _INSULIN.name).select("patient", "place", "time", "zoned")
    for name in names:
        values = (
            cells.filter(pl.col("variable") == name).group_by("place").agg(pl.col("value").max().alias(name))
        )
        rows = rows.join(values, on="place", how="left")
    insulin, bolus, basal = (pl.col(name) for name in names)
    if "bolus" not in present:
        if "basal" not in present:
            notes = warning(
                "The table has total insulin and no bolus column, so the bolus includes basal insulin."
            )
        left_over = (insulin - basal.fill_null(0) / 12).clip(lower_bound=0)
        rows = rows.with_columns(bolus=pl.when(left_over.abs() < 0.005).then(0.0).otherwise(left_over))
    else:
        implied = (insulin - bolus.fill_null(0)) * 12
        differs = (implied >= 0) & ((implied - basal).abs() > 0.06).fill_null(True)
        rows = rows.with_columns(basal=pl.when(differs).then(implied).otherwise(basal))
    derived = rows.unpivot(["bolus", "basal"], index=["patient", "place", "time", "zoned"])
    return pl.concat([cells.filter(~pl.col("variable").is_in(names)), derived], how="diagonal"), notes
