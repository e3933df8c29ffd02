"""Extract each variable's entries from a table's timed rows, and count the values that no variable reads."""

import polars as pl

from orderlib.cohort.cells.numbers import parse_values
from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import FINAL_UNIT, TIME, as_events
from orderlib.cohort.files.sheet import Origin, Sheet, cell
from orderlib.cohort.layouts.columns import Layout
from orderlib.cohort.layouts.feeds import Feed, check_parts
from orderlib.cohort.layouts.plans import Plan
from orderlib.cohort.layouts.rows import time_cells
from orderlib.cohort.notes import Noted, Notes, dropped
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable

_LEFT_OUT = "in a row that is not selected"


def with_ends(
    rows: pl.DataFrame,
    sheet: Sheet,
    layout: Layout,
    feed: Feed | None,
    settings: CohortSettings,
    filled: pl.Expr,
) -> pl.DataFrame:
    """The rows with `end`, from the feed's column or else the table's. Only `filled` rows are read."""
    if feed and feed.entry.duration_column:
        lengths = feed.durations(rows, sheet, filled, settings.missing)
        return rows.with_columns(end=(pl.col("time") + lengths).cast(TIME))
    index = feed.column(sheet, feed.entry.end_column) if feed and feed.entry.end_column else layout.end
    if index is None:
        return rows.with_columns(end=pl.lit(None, TIME))
    cells = rows.select(pl.when(filled).then(time_cells(cell(index)))).to_series()
    # The starts may be what shows the order of day and month.
    together = pl.concat([cells, rows["stamp"]]) if len(layout.time) == 1 else cells
    places = pl.concat([rows["place"]] * 2).head(len(together))
    ends = parse_times(together, places, sheet.origin, settings.time_format)["time"].head(rows.height)
    return rows.with_columns(end=ends.dt.round("1s") if sheet.name else ends)


def long_entries(rows: pl.DataFrame, sheet: Sheet, layout: Layout, plan: Plan) -> Noted:
    """Give a long table's rows, which carry the number of their `feed`, a `text`, an `end` and a `factor`."""
    settings, every = plan.settings, pl.col("place").is_not_null()
    special = {
        number: feed
        for number in rows["feed"].unique().sort()
        if (feed := plan.feeds[number]).helper_columns or feed.shares_column or feed.factor != 1
    }
    plain = rows.filter(~pl.col("feed").is_in(list(special))) if special else rows
    plain = plain.with_columns(text=cell(layout.value), factor=pl.lit(None, pl.Float64))
    parts = [with_ends(plain, sheet, layout, None, settings, every)]
    for number, feed in special.items():
        part = rows.filter(pl.col("feed") == number, feed.selected(sheet))
        own = feed.column(sheet, feed.entry.value_column)
        cells = cell(layout.value if own is None else own)
        check_parts(part, cells, feed, sheet, settings.missing)
        part = part.with_columns(
            text=feed.text(cells, settings.missing), factor=pl.lit(feed.factor, pl.Float64)
        )
        parts.append(with_ends(part, sheet, layout, feed, settings, every))
    if not special:
        return parts[0], Notes()
    entries = pl.concat(parts).sort("place", maintain_order=True)
    left_out = rows.join(entries, on="place", how="anti").unique("place", keep="first")
    return entries, dropped(left_out, _LEFT_OUT)


def left_out_counts(rows: pl.DataFrame, sheet: Sheet, layout: Layout, plan: Plan) -> Notes:
    """Count the cells of a wide table that no feed reads, and the rows of an export that give no value."""
    notes = Notes()
    if not (plan.device or any(feed.selects for _, feed in layout.feeds)):
        return notes
    taken = [(at, feed.name, feed.selected(sheet) & cell(at).is_not_null()) for at, feed in layout.feeds]
    is_read = pl.any_horizontal(pl.col("place").is_null(), *(takes for _, _, takes in taken))
    has_digit = {at: cell(at).str.contains(r"\d").fill_null(False) for at in layout.columns}
    for index, name in dict(reversed([(at, name) for at, name, _ in taken])).items():
        elsewhere = pl.any_horizontal(takes for at, other, takes in taken if at == index or other == name)
        # A word may only say what kind of row it is.
        is_value = has_digit[index] | (cell(index).is_not_null() & ~is_read & (plan.device is None))
        notes += dropped(rows.filter(is_value & ~elsewhere), _LEFT_OUT, name)
    if plan.device:
        idle = rows.filter(~pl.any_horizontal(is_read, *has_digit.values()))
        notes += dropped(idle, "hold no value that is read", "rows")
    return notes


def parsed_values(
    cells: pl.DataFrame, variables: dict[str, Variable], origin: Origin, settings: CohortSettings
) -> Noted:
    """Parse each cell's `value` and multiply it by its `factor`. A number given by a word is not scaled."""
    cells, notes = parse_values(cells, variables, origin, settings)
    factor = pl.when(pl.col("unit").ne_missing(FINAL_UNIT)).then("factor").fill_null(1.0)
    return cells.with_columns(pl.col("value") * factor).drop("factor"), notes


def counted_as_one(rows: pl.DataFrame, variables: dict[str, Variable]) -> pl.DataFrame:
    """Replace the text of each counted entry by 1, since such an entry may hold anything."""
    names = [name for name, variable in variables.items() if variable.aggregation == "count"]
    return rows.with_columns(
        text=pl.when(pl.col("variable").is_in(names)).then(pl.lit("1")).otherwise("text")
    )


def placed(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows as events that keep their `place`."""
    return as_events(rows).with_columns(rows["place"])
