"""Post-process a device's records: convert basal doses to rates, and remove duplicate records."""

from collections.abc import Iterator
from datetime import timedelta

import polars as pl

from orderlib.cohort.layouts.entries import placed
from orderlib.cohort.layouts.feeds import column_named, selected_rows
from orderlib.cohort.layouts.plans import Plan, Table
from orderlib.cohort.layouts.rows import cell
from orderlib.cohort.notes import NUMBER, Noted, Notes, drop, in_turn, total, warning
from orderlib.cohort.variables import Variable
from orderlib.phrases import listed, printable

#: Closed-loop pumps decide on basal insulin this often, and a dose without an end stands for so long.
_DOSE_INTERVAL = timedelta(minutes=5)
#: These pumps log no dose of zero, and leave automatic mode when they have given none for this long.
_LONGEST_PAUSE = timedelta(hours=6)
#: Two apps' timestamps for the same meal, dose or reading are at most this far apart.
_SAME_MOMENT = timedelta(minutes=15)
#: Any apps beyond this number count as one, which bounds the work.
_MOST_RECORDERS = 20

time, end, value = pl.col("time"), pl.col("end"), pl.col("value")


def export_events(cells: pl.DataFrame, table: Table) -> Noted:
    """Turn an export's cells into events. Each row is an event, so an empty cell carries no information."""
    unknown_dose = pl.col("dose") & pl.col("text").is_not_null()  # Without it, there would be a pause.
    cells, notes = in_turn(
        cells.filter(value.is_not_null() | pl.col("label").is_not_null() | unknown_dose),
        lambda cells: _without_resent(cells, table.plan),
        lambda cells: _without_second_records(cells, table),
    )
    # A dose without a time, or one that ends before it starts, is dropped and counted later with the others.
    is_dose = pl.col("dose") & time.is_not_null() & (end >= time).fill_null(True)
    events = pl.concat([placed(cells.filter(~is_dose)), placed(_rates_from_doses(cells.filter(is_dose)))])
    return events, total([notes, _shape_warning(table), *_unread_warnings(table)])


def _without_resent(cells: pl.DataFrame, plan: Plan) -> Noted:
    if not (plan.device and plan.device.resends):
        return cells, Notes()
    amounts = [name for name, variable in plan.variables.items() if variable.aggregation == "sum"]
    entry = ("patient", "variable", "time", "end", "value")
    again = pl.col("place") > pl.col("place").min().over(entry)
    return drop(cells, pl.col("variable").is_in(amounts) & time.is_not_null() & again, "sent twice")


def _without_second_records(cells: pl.DataFrame, table: Table) -> Noted:
    column = table.plan.described and table.plan.described.recorder_column
    if not column:
        return cells, Notes()
    sheet, notes = table.sheet, Notes()
    recorders = sheet.cells.select("place", recorder=cell(column_named(sheet.header, column)).fill_null(""))
    streams = cells.drop_nulls("time").join(recorders, on="place").partition_by("variable", as_dict=True)
    shared = {str(name): rows for (name,), rows in streams.items() if rows["recorder"].n_unique() > 1}
    for name, rows in shared.items():
        places = _recorded_twice(rows, table.plan.variables[name])
        twice = (pl.col("variable") == name) & pl.col("place").is_in(places.implode())
        cells, counts = drop(cells, twice, "recorded by a second app or device")
        notes += counts
    if shared:
        notes += warning(
            f"{sheet.origin.file.name}: several apps or devices record {listed(sorted(shared))}. An entry "
            "that two of them record at the same time counts once, but unequal amounts add up. To keep to "
            f"one app, list the others in drop_rows.{column}."
        )
    return cells, notes


def _recorded_twice(rows: pl.DataFrame, variable: Variable) -> pl.Series:
    """Find the records that an app with more records also has, at the same time and of the same amount."""
    ranked = rows["recorder"].value_counts().sort("count", "recorder", descending=[True, False])["recorder"]
    ranks = {name: min(rank, _MOST_RECORDERS) for rank, name in enumerate(ranked)}
    margin = pl.when(end.is_null()).then(_SAME_MOMENT / 2).otherwise(timedelta(0))
    rows = rows.select(
        "place",
        rank=pl.col("recorder").replace_strict(ranks),
        start=time - margin,
        stop=pl.coalesce(end, time) + margin,
        amount=value.round_sig_figs(2) if variable.aggregation == "sum" else pl.lit(0.0),
    )
    kept = rows.filter(rank=0)
    for rank in sorted(set(ranks.values()))[1:]:
        reach = kept.sort("start").select(
            "amount", since="start", until=pl.col("stop").cum_max().over("amount")
        )
        lesser = rows.filter(rank=rank).sort("stop")
        lesser = lesser.join_asof(
            reach,
            left_on="stop",
            right_on="since",
            by="amount",
            allow_exact_matches=False,
            check_sortedness=False,
        )
        kept = pl.concat(
            [kept, lesser.filter((pl.col("until") <= pl.col("start")).fill_null(True)).select(rows.columns)]
        )
    return rows.join(kept, on="place", how="anti")["place"]


def _rates_from_doses(doses: pl.DataFrame) -> pl.DataFrame:
    """Convert each dose to a rate that delivers the same amount. No scheduled rate resumes after it."""
    doses = doses.with_columns(end=pl.when(end > time).then(end))
    start = pl.when(end.is_null()).then(time.dt.truncate(_DOSE_INTERVAL)).otherwise(time)
    doses = doses.with_columns(stamp=time, time=start)
    doses = doses.with_columns(end.fill_null(time + _DOSE_INTERVAL))
    doses = doses.group_by("patient", "variable", "time", "end").agg(
        pl.when(value.null_count() == 0).then(value.sum()), pl.col("stamp", "place", "zoned").max()
    )
    hours = (end - time).dt.total_microseconds() / (timedelta(hours=1) / timedelta(microseconds=1))
    rates = doses.sort("patient", "time", "end").with_columns(value / hours, unit=pl.lit("U/h"))
    # What holds once the dose is over: nothing during a pause, and an unknown rate after the last.
    pause = time.shift(-1).over("patient") - end
    after = rates.with_columns(value=pl.when(pause <= _LONGEST_PAUSE).then(0.0))
    after = after.with_columns(time="stamp", end=None, unrecorded=pl.when(value.is_null()).then(True))
    return pl.concat([rates, after.unique(["patient", "time"], keep="last")], how="diagonal_relaxed")


def _shape_warning(table: Table) -> Notes:
    if not table.plan.by_shape:
        return Notes()
    header, layout = table.sheet.header, table.layout
    taken = sorted({f"{printable(header[at], 60)} as {feed.name}" for at, feed in layout.feeds})
    return warning(
        f"A table was taken for {layout.format}'s in another language, by the order and units of its "
        f"columns. Only these were read: {'; '.join(taken)}. If that is wrong, name them in the settings."
    )


def _unread_warnings(table: Table) -> Iterator[Notes]:
    """Warn of values that no variable reads, where the device's description says that they matter."""
    sheet, feeds = table.sheet, table.layout.feeds
    for at, feed in feeds:
        if not (feed.described and feed.described.if_unread):
            continue
        read = pl.any_horizontal(other.selected(sheet) for index, other in feeds if index == at)
        unread = cell(at).is_not_null() & ~read
        if feed.described.only_words:
            unread &= selected_rows(sheet, feed.entry.keep_rows, {})
        if number := sheet.cells.filter(unread).height:
            text = f"{sheet.origin.file.name}: passed over {NUMBER} of {feed.described.if_unread}."
            yield warning(text, number, "row")
