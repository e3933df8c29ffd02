"""Whose each row of a table is, and when: the part that long and wide tables share."""

from dataclasses import replace
from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.midnight import clock_signs, midnights
from orderlib.cohort.cells.numbers import MISSING
from orderlib.cohort.cells.times import looks_like_time, parse_times, plain_times
from orderlib.cohort.events import FLOAT_ID, TIME, Ledger
from orderlib.cohort.files.sheet import FILE_NUMBER, Sheet
from orderlib.cohort.layouts.advice import PATIENT_HINT
from orderlib.cohort.layouts.columns import Layout
from orderlib.cohort.layouts.feeds import column_named, selected_rows
from orderlib.cohort.layouts.plans import Table
from orderlib.cohort.layouts.stays_and_beeps import are_counted, counted_times, with_stays
from orderlib.cohort.settings import ELAPSED_SECONDS, CohortSettings
from orderlib.cohort.variables import names_source
from orderlib.errors import InputError
from orderlib.phrases import counted, printable

MAX_FOOTER_ROWS = 5
#: What unused rows are counted as, and why.
NOT_NAMED, NOT_SELECTED = ("other variables", "not named in the settings"), ("rows", "not selected")
_TOTALS = r"(?i)^(grand )?(total|totals|sum|mean|average|summe|gesamt)\b"


def cell(index: int | None) -> pl.Expr:
    """The sheet's column `index`, or nulls where the layout has none."""
    return pl.lit(None, pl.String) if index is None else pl.col(str(index))


def timed_rows(sheet: Sheet, layout: Layout, settings: CohortSettings, ledger: Ledger) -> pl.DataFrame:
    """The sheet's cells with `patient`, `time` and `zoned`. The time is null where a row has none."""
    if not layout.time:
        rows = sheet.cells.with_columns(
            patient=patient_of(sheet, layout, settings),
            stamp=cell(None),
            time=pl.lit(None, TIME),
            zoned=False,
        )
        if nameless := rows["patient"].null_count():
            ledger.warn(
                f"{sheet.origin.file.name}: passed over {counted(nameless, 'row')} without a patient id."
            )
        return with_stays(rows.drop_nulls("patient"), sheet, settings)
    rows = sheet.cells.with_columns(stamp=_stamp(sheet, layout))
    rows = without_remarks(rows, sheet, layout, ledger)
    rows = rows.with_columns(patient=patient_of(sheet, layout, settings))
    nobody = rows.filter(pl.col("patient").is_null() & pl.col("stamp").is_not_null())
    if not nobody.is_empty():
        cause = "the row has no patient id. Fill in the id on every row; merged cells leave it out."
        raise sheet.origin.error(nobody["place"][0], cause)
    rows = with_stays(rows.drop_nulls("patient"), sheet, settings)
    if are_counted(rows, sheet, layout.time, settings):
        return rows.hstack(counted_times(rows, sheet, layout.time, settings))
    rows = rows.hstack(_times(rows, sheet, layout, settings, ledger))
    if sheet.name:  # A workbook's times are fractions of a day, and 08:00 may be stored as 07:59:59.997.
        rows = rows.with_columns(pl.col("time").dt.round("1s"))
    if settings.step_length < timedelta(days=1) and rows.select(_date_alone().any()).item():
        rows = _settle_dates_alone(rows, sheet)
    return rows


def plain_row_times(sheet: Sheet, layout: Layout, settings: CohortSettings) -> pl.Series:
    """Each row's time, if it is valid and means the same whatever other rows stand beside it."""
    may_be_counted = settings.counts_steps or (
        len(layout.time) > 1 and settings.time_format in ELAPSED_SECONDS
    )
    if may_be_counted or not layout.time:
        return pl.repeat(None, sheet.cells.height, dtype=TIME, eager=True)
    stamps = sheet.cells.select(_stamp(sheet, layout)).to_series()
    dates_do = settings.step_length >= timedelta(days=1)
    return plain_times(stamps, sheet.origin, settings.time_format, dates_do)


def _times(
    rows: pl.DataFrame, sheet: Sheet, layout: Layout, settings: CohortSettings, ledger: Ledger
) -> pl.DataFrame:
    try:
        return parse_times(rows["stamp"], rows["place"], sheet.origin, settings.time_format)
    except InputError:
        for usual in () if settings.time_format else layout.usual_times:
            if rows["stamp"].str.to_datetime(usual, strict=False).count() == rows["stamp"].count():
                ledger.warn(
                    f"The dates of {sheet.origin.file.name} do not show the order of day and month, and were "
                    f'read as {layout.format} usually writes them, "{usual}". '
                    "If that is wrong, set time_format."
                )
                return parse_times(rows["stamp"], rows["place"], sheet.origin, usual)
        raise


def note_selecting_values(table: Table, ledger: Ledger) -> None:
    """Note which values of `keep_rows` and `drop_rows` some row of this table holds."""
    sheet, plan = table.sheet, table.plan
    rules = [plan.settings.keep_rows, plan.settings.drop_rows]
    rules += [rule for feed in plan.feeds for rule in (feed.entry.keep_rows, feed.entry.drop_rows)]
    for column, value in {(name, each) for rule in rules for name in rule for each in rule[name]}:
        if column_named(sheet.header, column) is None:
            continue
        holds = selected_rows(sheet, {column: (value,)}, {})
        ledger.note_matched(sheet.cells.select(pl.col("place").filter(holds)), column, value)


def is_selected(sheet: Sheet, settings: CohortSettings) -> pl.Expr:
    """Whether `keep_rows` and `drop_rows` leave a row in. A rule for an absent column does not apply."""
    keep, drop = (
        {name: values for name, values in rule.items() if column_named(sheet.header, name) is not None}
        for rule in (settings.keep_rows, settings.drop_rows)
    )
    return selected_rows(sheet, keep, drop)


def with_selected_rows(sheet: Sheet, layout: Layout, settings: CohortSettings, ledger: Ledger) -> Sheet:
    """The sheet without the rows that the settings leave out, which may hold anything and are counted."""
    if not (settings.keep_rows or settings.drop_rows):
        return sheet
    selected = sheet.cells.select(is_selected(sheet, settings)).to_series()
    if selected.all():
        return sheet
    kept = replace(sheet, cells=sheet.cells.filter(selected))
    others = sheet.cells.filter(~selected).with_columns(patient=patient_of(kept, layout, settings))
    counts_as, cause = NOT_SELECTED
    ledger.count(others.drop_nulls("patient").with_columns(variable=pl.lit(counts_as)), "dropped", cause)
    name = sheet.origin.file.name
    if nobody := others["patient"].null_count():
        ledger.warn(f"{name}: {counted(nobody, 'row')} without a patient id, and not selected, went unread.")
    if kept.cells.is_empty() and others.height:
        ledger.warn(f"{name}: keep_rows and drop_rows leave no row of it. Check their values.")
    return kept


def time_cells(cells: pl.Expr) -> pl.Expr:
    """Null for the ways of writing that there is no time."""
    return pl.when(~cells.is_in([*MISSING, *(word.upper() for word in MISSING), "NaT", "NaN"])).then(cells)


def _stamp(sheet: Sheet, layout: Layout) -> pl.Expr:
    time = time_cells(cell(layout.time[-1]))
    if len(layout.time) == 1:
        return time
    # Spreadsheets keep a date as its midnight, and a time of day on the eve of 1900.
    date = time_cells(cell(layout.time[0])).str.replace(r"[T ]0?0:00(:00)?$", "")
    clock = time.str.replace(r"^1899-12-3[01][T ]", "")
    is_clock = clock.str.contains(
        r"^\d\d?([:h]\d\d|[:.]\d\d[:.]\d\d([.,]\d+)?)\s*([aApP]\.?[mM]\.?|Z|[-+][\d:]+)?$"
    )
    return pl.when(is_clock).then(date + " " + clock).otherwise(pl.coalesce(clock, date))


def without_remarks(rows: pl.DataFrame, sheet: Sheet, layout: Layout, ledger: Ledger) -> pl.DataFrame:
    """Drop comments, a row of units under the header, and totals or notes under the table."""
    no_time = ~pl.col("stamp").str.contains(r"\d").fill_null(False)
    first = cell(0).fill_null("")
    alone = pl.sum_horizontal(cell(index).is_not_null() for index in range(len(sheet.header))) == 1
    position = pl.int_range(pl.len())
    at_foot = position >= pl.len() - MAX_FOOTER_ROWS
    no_digits = ~pl.any_horizontal(cell(index).str.contains(r"\d").fill_null(False) for index in layout.used)
    units = (position == 0) & no_digits
    if layout.variable is not None:  # A static value, such as the sex, may have no digit either.
        code = cell(layout.variable)
        units &= code.is_null() | (pl.col("stamp").is_not_null() & code.is_unique())
    remark = (
        (first.str.starts_with("#") & (no_time | (layout.time[0] == 0)))
        | (at_foot & (no_time | (layout.time[0] == 0)) & first.str.contains(_TOTALS))
        | (at_foot & alone & first.str.contains(r"^\pL{2}.*\s|^[^\pL\d]+$"))
        | units
    )
    if layout.patient is not None:
        remark |= pl.col("stamp").is_null() & cell(layout.patient).is_null()
    marked = rows.with_columns(remark=remark.fill_null(False))
    if marked["remark"].any():
        number = int(marked["remark"].sum())
        ledger.warn(f"{sheet.origin.file.name}: passed over {counted(number, 'row')} of notes or totals.")
    return marked.filter(~pl.col("remark")).drop("remark")


def patient_of(sheet: Sheet, layout: Layout, settings: CohortSettings) -> pl.Expr:
    """Each row's id: from its cell, or from the name of its sheet, folder or file."""
    if layout.patient is not None:
        # '-7 and ="007" are how exports, and our own CSV, keep an id as text in a spreadsheet.
        ids = cell(layout.patient).str.normalize("NFC")
        ids = ids.str.replace(r"^'([-=+@])", "${1}").str.replace(r'^="(\w+)"$', "${1}")
        return ids.str.replace(FLOAT_ID, "${1}")
    if layout.person is not None:
        return pl.lit(layout.person)
    file = sheet.origin.file
    for index, name in enumerate(sheet.header) if settings.patient_column else ():
        if (
            names_source(name, settings.patient_column or "")
            and sheet.column(index).drop_nulls().n_unique() > 1
        ):
            raise file.error(
                f"patient_column has no effect beside patient_from, and {printable(name)} holds several ids, "
                "which patient_from would blend. Remove one of the two settings."
            )
    if settings.patient_from == "sheet" and sheet.name:
        return pl.lit(sheet.name.strip())
    if settings.patient_from is None:
        _refuse_hidden_ids(sheet, layout)
    names = [
        each.plain.parent.name or each.path.resolve().parent.name
        if settings.patient_from == "folder"
        else each.plain.stem
        for each in sheet.files or (file,)
    ]
    return pl.lit(pl.Series(names)).gather(FILE_NUMBER)


def _refuse_hidden_ids(sheet: Sheet, layout: Layout) -> None:
    """Taking a file of many patients for one patient would blend them without a trace."""
    unused = sorted(set(range(len(sheet.header))) - layout.used)
    if not unused:
        return
    stamps = pl.struct(cell(index) for index in {*layout.time, layout.variable} if index is not None)
    files = sheet.cells.group_by(FILE_NUMBER).agg(
        *((cell(at).null_count() == 0) & cell(at).n_unique().is_between(2, pl.len() // 2) for at in unused),
        repeats=stamps.n_unique() < 0.8 * pl.len(),
        in_blocks=cell(0).rle_id().max() + 1 == cell(0).n_unique(),
        first=cell(0).first(),
    )
    for index in filter(lambda at: files[str(at)].any(), unused):
        name, few = sheet.header[index], files.filter(cell(index))
        in_blocks = index == 0 and not all(map(looks_like_time, few.filter("in_blocks")["first"].unique()))
        if PATIENT_HINT.search(name) or few["repeats"].any() or in_blocks:
            raise sheet.origin.file.error(
                f"no column is known to hold the patient, and {printable(name)} may. Set patient_column = "
                f'"{printable(name)}", or patient_from = "file" if the file is one patient\'s.'
            )


def _date_alone() -> pl.Expr:
    return pl.col("dateonly") & pl.col("time").is_not_null()


def _settle_dates_alone(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """A date alone keeps its time only where it means midnight."""
    dates = midnights([clock_signs(rows["time"].filter(~rows["dateonly"])), *sheet.clock_signs])
    if dates is None:
        cause = 'the dates have no time of day. Set step = "1d", or name two columns in time_column.'
        raise sheet.origin.error(rows["place"][0], cause)
    time = pl.col("time")
    return rows.with_columns(time=pl.when(~pl.col("dateonly") | time.is_in(dates.implode())).then(time))
