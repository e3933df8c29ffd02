"""Long and wide tables, MEDS and GluPredKit among them, in any file that holds a table."""

import re
from dataclasses import replace
from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.numbers import parse_values
from orderlib.cohort.cells.precision import coarse_times
from orderlib.cohort.events import FINAL_UNIT, Events, Ledger, as_events, no_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.decoding import LEGACY_ENCODING
from orderlib.cohort.files.sheet import FILE_NUMBER, Sheet
from orderlib.cohort.layouts.advice import NUMBER, unknown_layout
from orderlib.cohort.layouts.coded import count_blanks, with_labels
from orderlib.cohort.layouts.columns import (
    GLUPREDKIT,
    MEDS,
    Layout,
    LayoutError,
    feeds_named,
    name_and_unit,
    stated_unit,
)
from orderlib.cohort.layouts.entries import count_left_out, long_entries, with_ends
from orderlib.cohort.layouts.feeds import Feed, check_parts
from orderlib.cohort.layouts.plans import Plan, Plans, Table
from orderlib.cohort.layouts.rows import (
    NOT_NAMED,
    cell,
    note_selecting_values,
    timed_rows,
    with_selected_rows,
)
from orderlib.cohort.layouts.stays_and_beeps import row_marks, without_untimed
from orderlib.cohort.layouts.unused_rows import UnusedRows
from orderlib.cohort.settings import ELAPSED_SECONDS, CohortSettings, variable_key
from orderlib.cohort.table_settings import SourceSettings
from orderlib.cohort.variables import GLUCOSE, Variable, known_unit, plain_name
from orderlib.phrases import counted, listed, printable

_GLUPREDKIT_ROW = timedelta(minutes=5)
#: The plain names of a column that says when something stops.
_END = re.compile(
    r"(drug|infusion|time|date)?(end|ended|stop|stopped|finish|finished|until)(date)?(time|timestamp|offset|at|ts)?"
)
_INSULIN = Variable("total insulin")
#: GluPredKit's own bookkeeping, and the columns that `check --hourly` derives.
_NOT_DATA = ("is_test", "date_utc", "insulin_type", "action", "glucose_readings")


def laid_out(sheets: list[Sheet], plans: Plans) -> list[Table]:
    """The sheets to read: none where all are to be passed over. Raises InputError where none is known."""
    planned = [(sheet, plans.for_sheet(sheet)) for sheet in sheets]
    if any(plan.device for _, plan in planned):  # An export's other tables look like data, and are not.
        planned = [(sheet, plan) for sheet, plan in planned if plan.device or plan.entry]
    known, unknown = [], []
    for sheet, plan in planned:
        try:
            known += [] if plan.ignored else [Table(sheet, plan.layout(sheet.header), plan)]
        except LayoutError as cause:
            if layout := plan.patient_layout(sheet):
                known.append(Table(sheet, layout, plan))
                continue
            if plan.entry and (plan.entry.sheet or plan.entry.header):
                raise unknown_layout(sheet, str(cause)) from None
            unknown.append((sheet, str(cause)))
    if unknown and not known:
        raise unknown_layout(*max(unknown, key=lambda pair: pair[0].cells.height * len(pair[0].header)))
    return sorted(known, key=lambda table: not table.layout.time)


def read_table(file: DataFile, settings: CohortSettings, person: str | None = None) -> Events:
    """The events of one file. `person` says whose it is, if it is a device's export."""
    plans, ledger = Plans(settings), Ledger()
    sheets = plans.sheets(file, select=UnusedRows(plans).remove)
    known = laid_out(sheets, plans)
    if not known:
        return Events("", no_events(), ledger)
    device = next((table.plan.device for table in known if table.plan.device), None)
    unread = [each for each in sheets if not any(each is table.sheet for table in known)]
    if device and person:
        known = [replace(table, layout=replace(table.layout, person=person)) for table in known]
        if rows_unread := sum(sheet.cells.height for sheet in unread):
            ledger.counts[person, "dropped", "rows: in a table that is not read"] += rows_unread
    elif names := sorted({sheet.name for sheet in unread if not plans.for_sheet(sheet).ignored}):
        ledger.warn(f"{file.name}: sheets of no known layout were not read: {listed(names)}.")
    nameless = [each for each in known if each.layout.patient is None and each.layout.person is None]
    if len(nameless) > 1 and any(each.plan.settings.patient_from is None for each in nameless):
        raise file.error(
            'several sheets hold data and no patient column. Set patient_from = "sheet" if each is one '
            "patient's, or patient_from = \"file\" if all are the same patient's."
        )
    may_be_empty = known[0].layout.format == MEDS or (device and device.file_words)
    if all(table.sheet.cells.is_empty() for table in known) and not may_be_empty:
        raise file.error("the table has a header and no rows. Copy it again, or remove it.")

    tables = [no_events()]
    for table in known:
        events = table_events(table, settings, ledger)
        tables.append(as_events(events.with_columns(file=pl.lit(table.sheet.name))))
    return Events(known[0].layout.format, pl.concat(tables), ledger)


def table_events(table: Table, settings: CohortSettings, ledger: Ledger) -> pl.DataFrame:
    """One table's events, each with its `place`."""
    _refuse_other_clock(table, settings)
    layout, plan = table.layout, table.plan
    ledger.add(table.sheet.left_out)
    note_selecting_values(table, ledger)
    sheet = with_selected_rows(table.sheet, layout, plan.settings, ledger)
    sheet = with_labels(sheet, layout, plan.settings, ledger)
    if sheet.cells.is_empty():
        return _placed(sheet.cells)
    rows = timed_rows(sheet, layout, plan.settings, ledger)
    ledger.has_end_column |= layout.end is not None
    count_blanks(sheet, layout, rows, ledger)
    read = _wide if layout.variable is None else _long
    events = _placed(read(rows, sheet, layout, plan, ledger))
    if not plan.device:
        _warn_of_sheet(sheet, layout, rows, events["label"], ledger)
        if not sheet.files:
            warn_of_unread_columns(sheet, layout, ledger)
        _warn_of_unread_ends(sheet, layout, plan, events, ledger)
    events = without_untimed(events, sheet.origin.file.name, settings, ledger)
    return pl.concat([_placed(row_marks(rows, settings)), events])


def _placed(rows: pl.DataFrame) -> pl.DataFrame:
    return as_events(rows).with_columns(rows["place"])


def _refuse_other_clock(table: Table, settings: CohortSettings) -> None:
    """Elapsed times are laid out from an arbitrary day, and would never meet another table's dates."""
    has_dates = table.layout.time and table.plan.settings.time_format not in ELAPSED_SECONDS
    if has_dates and settings.has_elapsed_times:
        raise table.sheet.origin.file.error(
            "its times are read as dates, and the settings count other tables' times from some start, so the "
            'two cannot be joined. Give this table an elapsed time_format too, such as "minutes".'
        )


def unread_end_columns(sheet: Sheet, layout: Layout) -> list[int]:
    """The columns that seem to say when something stops, and that no setting names."""
    unused = ((at, label) for at, label in enumerate(sheet.header) if at not in layout.used)
    return [at for at, label in unused if _END.fullmatch(plain_name(name_and_unit(label)[0]))]


def _warn_of_unread_ends(
    sheet: Sheet, layout: Layout, plan: Plan, events: pl.DataFrame, ledger: Ledger
) -> None:
    """A rate without an end holds until the next, which is wrong where its end stands unread beside it."""
    ends = [sheet.header[at] for at in unread_end_columns(sheet, layout) if sheet.column(at).count()]
    for name, variable in plan.variables.items() if ends else ():
        if variable.aggregation != "rate" or variable.end_sources:
            continue
        rates = events.filter(pl.col("variable") == name, pl.col("value") != 0)
        if rates.height and not rates["end"].count():
            ledger.warn(
                f"{sheet.origin.file.name}: each rate of {name} runs on until the next, as no setting "
                f"names the column {printable(ends[0])}. If it says when they stop, "
                f'set {variable_key(name)}.end_column = "{printable(ends[0])}".'
            )


def _warn_of_sheet(
    sheet: Sheet, layout: Layout, rows: pl.DataFrame, labels: pl.Series, ledger: Ledger
) -> None:
    name = sheet.origin.file.name
    texts = (each.cast(pl.String) for each in (rows["patient"], labels))
    if sheet.assumed_encoding and any(each.str.contains(r"[^\x00-\x7f]").any() for each in texts):
        ledger.warn(
            f"{name} is not UTF-8, so {LEGACY_ENCODING} was assumed. "
            "If ids or labels look wrong, set encoding."
        )
    short = rows.filter(pl.col("place").is_in(sheet.short_lines)).drop_nulls("time")["place"]
    if not short.is_empty():
        ledger.warn(
            f"{name} has {counted(len(short), 'row')} with fewer fields than the header, first on line "
            f"{short[0]}. The last cells were taken as empty; check that no value has slipped."
        )


def warn_of_unread_columns(sheet: Sheet, layout: Layout, ledger: Ledger) -> None:
    unused = [
        label for at, label in enumerate(sheet.header) if at not in layout.used and label not in _NOT_DATA
    ]
    if any(unused):
        ledger.warn(f"Columns that no variable names were not read: {listed(filter(None, unused))}.")


def _long(rows: pl.DataFrame, sheet: Sheet, layout: Layout, plan: Plan, ledger: Ledger) -> pl.DataFrame:
    settings, variables = plan.settings, plan.variables
    rows = rows.with_columns(code=cell(layout.variable))
    nameless = rows.filter(pl.col("code").is_null() & cell(layout.value).is_not_null())
    if not nameless.is_empty():
        raise sheet.origin.error(nameless["place"][0], "the row names no variable. Fill it in on every row.")
    codes = rows["code"].drop_nulls().unique().sort()
    meanings = pl.DataFrame(
        [
            (code, feed.name, stated_unit(code) or feed.unit, plan.feeds.index(feed))
            for code in codes
            for feed in feeds_named(code, plan.feeds)
        ],
        schema={"code": pl.String, "variable": pl.String, "code_unit": pl.String, "feed": pl.Int32},
        orient="row",
    )
    unread = rows.join(meanings, on="code", how="anti").drop_nulls("code")
    ledger.count(unread.with_columns(variable=pl.lit(NOT_NAMED[0])), "dropped", NOT_NAMED[1])
    ledger.note_unread(unread, cell(layout.value).str.contains(NUMBER))

    rows = rows.join(meanings, on="code", maintain_order="left")
    rows = long_entries(rows, sheet, layout, plan, ledger)
    header_unit = None if layout.value is None else name_and_unit(sheet.header[layout.value])[1]
    header_unit_of_glucose = pl.when(pl.col("variable") == GLUCOSE.name).then(pl.lit(header_unit, pl.String))
    # MEDS keeps words apart from numbers, and most of them are free text.
    words = [f"{name} {word}" for name, variable in variables.items() for word in variable.words]
    is_word = (pl.col("variable") + " " + cell(layout.text).str.to_lowercase()).is_in(words)
    is_word |= pl.col("variable").is_in([name for name, variable in variables.items() if variable.category])
    # In GENDER//F the code is the value.
    by_code = [name for name, each in variables.items() if each.category and "*" in "".join(each.sources)]
    code_as_label = pl.when(pl.col("variable").is_in(by_code)).then(pl.col("code").str.extract(r"//(.+)$"))
    rows = rows.select(
        *("patient", "variable", "place", "time", "zoned", "end", "factor"),
        text=pl.coalesce("text", pl.when(is_word).then(cell(layout.text)), code_as_label),
        unit=pl.coalesce(cell(layout.unit), "code_unit", header_unit_of_glucose),
    )
    return _scaled(parse_values(_counted_as_one(rows, variables), variables, sheet.origin, settings, ledger))


def _scaled(cells: pl.DataFrame) -> pl.DataFrame:
    """A word stands for its final number, and takes no factor."""
    factor = pl.when(pl.col("unit").ne_missing(FINAL_UNIT)).then("factor").fill_null(1.0)
    return cells.with_columns(pl.col("value") * factor).drop("factor")


def _counted_as_one(rows: pl.DataFrame, variables: dict[str, Variable]) -> pl.DataFrame:
    """An entry that is only counted may hold anything."""
    names = [name for name, variable in variables.items() if variable.aggregation == "count"]
    return rows.with_columns(
        text=pl.when(pl.col("variable").is_in(names)).then(pl.lit("1")).otherwise("text")
    )


def _wide(rows: pl.DataFrame, sheet: Sheet, layout: Layout, plan: Plan, ledger: Ledger) -> pl.DataFrame:
    settings, variables = plan.settings, plan.variables | {_INSULIN.name: _INSULIN}
    count_left_out(rows, sheet, layout, plan, ledger)
    if not layout.feeds:
        return rows.select("place").clear()
    if layout.time:
        rows = _without_copied_rows(rows, sheet, layout, plan, ledger)
    shift = _closed_interval(rows, layout, settings, ledger)
    rows = rows.with_columns(pl.col("time") - shift)
    total = [] if layout.insulin is None else [(layout.insulin, Feed(_INSULIN, SourceSettings()))]
    parts = []
    for index, feed in (*layout.feeds, *total):
        name, stated = feed.name, stated_unit(sheet.header[index])
        if plan.device:  # Its brackets hold other things too.
            stated = known_unit(stated or "")
        unit = pl.lit(stated or feed.unit, pl.String)
        if name == GLUCOSE.name or len(layout.columns) + len(total) == 1:
            unit = pl.coalesce(cell(layout.unit), unit)
        part = rows.filter(feed.selected(sheet)) if feed.selects else rows
        check_parts(part, cell(index), feed, sheet, settings.missing)
        part = part.with_columns(text=feed.text(cell(index), settings.missing))
        part = with_ends(part, sheet, layout, feed, settings, filled=pl.col("text").is_not_null()).select(
            *("patient", "place", "time", "zoned", "end", "text"),
            variable=pl.lit(name),
            unit=unit,
            factor=pl.lit(feed.factor, pl.Float64),
        )
        if variables[name].aggregation == "count":
            part = _counted_as_one(part.drop_nulls("text"), variables)
        parts.append(part)
    cells = pl.concat(parts)
    if plan.device and settings.decimal is None:  # No device marks thousands.
        marks = [mark for mark in ".," if cells["text"].str.contains(mark, literal=True).any()]
        settings = settings.model_copy(update={"decimal": marks[0] if len(marks) == 1 else None})
    cells = _scaled(parse_values(cells, variables, sheet.origin, settings, ledger))
    if layout.insulin is not None:
        cells = _split_insulin(cells, set(layout.columns.values()), ledger)

    events = [_placed(cells.filter(pl.col("value").is_not_null() | pl.col("label").is_not_null()))]
    if plan.device:  # Its rows are events, so an empty cell says nothing.
        return events[0]
    for (name,), column in cells.partition_by("variable", as_dict=True).items():
        blanks = column.filter(pl.col("value").is_null()).drop_nulls("time")
        if variables[str(name)].aggregation == "rate":
            if layout.format == GLUPREDKIT:  # Each row has a rate of its own.
                events.append(_placed(blanks))
        elif variables[str(name)].empty != "unknown" and not blanks.is_empty():
            # Where "nothing" is written as 0, an empty cell means "not known".
            blank = pl.col("value").is_null() & pl.col("time").is_not_null()
            blanks = column.filter(blank, ((pl.col("value") == 0).sum() > blank.sum()).over(FILE_NUMBER))
            events.append(_placed(blanks.with_columns(end="time", unrecorded=True)))
    return pl.concat(events)


def _without_copied_rows(
    rows: pl.DataFrame, sheet: Sheet, layout: Layout, plan: Plan, ledger: Ledger
) -> pl.DataFrame:
    """A row that repeats another cell for cell, reading and all, is a copy and not a second dose."""
    if not rows.select(pl.struct(FILE_NUMBER, "patient", "time").is_duplicated().any()).item():
        return rows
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
    for index, name in layout.columns.items():
        filled = copies.filter(cell(index).is_not_null())
        ledger.count(filled.with_columns(variable=pl.lit(name)), "dropped", "equal copy")
    return rows.filter(~copy)


def _closed_interval(
    rows: pl.DataFrame, layout: Layout, settings: CohortSettings, ledger: Ledger
) -> timedelta:
    """The length of the interval that each row's stamp closes; zero where stamps open theirs."""
    time = pl.col("time")
    if settings.stamps == "start" or (settings.stamps is None and layout.format != GLUPREDKIT):
        return timedelta(0)
    if settings.stamps == "end":
        spacing = rows.select(time.diff().over("patient", order_by="time")).filter(time > timedelta(0))
        return spacing.select(time.mode().min()).item() or timedelta(0)
    if not rows.select((time == time.dt.truncate(_GLUPREDKIT_ROW)).all()).item():
        return timedelta(0)
    ledger.warn(
        "As in GluPredKit, each row is taken to describe the five minutes before its stamp. "
        'If the table is not GluPredKit\'s, set stamps = "start".'
    )
    return _GLUPREDKIT_ROW


def _split_insulin(cells: pl.DataFrame, present: set[str], ledger: Ledger) -> pl.DataFrame:
    """GluPredKit's `insulin` is bolus + basal / 12. It fills in whichever is missing, and wins over basal."""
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
            ledger.warn(
                "The table has total insulin and no bolus column, so the bolus includes basal insulin."
            )
        left_over = (insulin - basal.fill_null(0) / 12).clip(lower_bound=0)
        rows = rows.with_columns(bolus=pl.when(left_over.abs() < 0.005).then(0.0).otherwise(left_over))
    else:
        implied = (insulin - bolus.fill_null(0)) * 12
        differs = (implied >= 0) & ((implied - basal).abs() > 0.06).fill_null(True)
        rows = rows.with_columns(basal=pl.when(differs).then(implied).otherwise(basal))
    derived = rows.unpivot(["bolus", "basal"], index=["patient", "place", "time", "zoned"])
    return pl.concat([cells.filter(~pl.col("variable").is_in(names)), derived], how="diagonal")
