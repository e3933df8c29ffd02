"""Assign each row of a table a patient and a time. Long and wide tables share this stage."""

from dataclasses import replace
from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.midnight import midnights
from orderlib.cohort.cells.numbers import MISSING, is_listed
from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import TIME
from orderlib.cohort.files.sheet import FILE_NUMBER, Sheet, Unproved, by_file, cell
from orderlib.cohort.layouts.columns import Layout
from orderlib.cohort.layouts.feeds import column_named, selected_rows
from orderlib.cohort.layouts.ids import patient_of
from orderlib.cohort.layouts.plans import Table
from orderlib.cohort.layouts.stays_and_beeps import are_counted, counted_times, with_stays
from orderlib.cohort.layouts.untimed import by_wave, in_order, unread_times
from orderlib.cohort.notes import NUMBER, Noted, Notes, dropped, total, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError

#: Notes and totals under a table are looked for only in this many last rows.
_MAX_FOOTER_ROWS = 5
_NO_ID = "the row has no patient id. Fill in the id on every row; merged cells leave it out."
_TOTALS = r"(?i)^(grand )?(total|totals|sum|mean|average|summe|gesamt)\b"


def file_warnings(sheet: Sheet, rows: pl.DataFrame, text: str, noun: str = "row") -> Notes:
    """For each file with some of these rows, a warning that opens with its name."""
    return total(warning(name + text, size, noun) for name, size in sheet.rows_by_file(rows))


def timed_rows(sheet: Sheet, layout: Layout, settings: CohortSettings, piece: int) -> Noted:
    """Add `patient`, `time` and `zoned` to the sheet's cells. The time is null where a row has none."""
    if not layout.time:
        return _untimed_rows(sheet, layout, settings, piece)
    rows, notes = without_remarks(sheet.cells.with_columns(stamp=_stamp(sheet, layout)), sheet, layout)
    rows = rows.with_columns(patient=patient_of(sheet, layout, settings))
    nobody = rows.filter(pl.col("patient").is_null() & pl.col("stamp").is_not_null())
    if not nobody.is_empty():
        raise sheet.origin.error(nobody["place"][0], _NO_ID)
    rows = with_stays(rows.drop_nulls("patient"), sheet, settings)
    if are_counted(rows, sheet, layout.time, settings):
        return rows.hstack(
            by_file(rows, lambda part: counted_times(part, sheet, layout.time, settings))
        ), notes
    times, assumed = _times(rows, sheet, layout, settings)
    rows = rows.hstack(times)
    if sheet.name:  # A workbook's times are fractions of a day, and 08:00 may be stored as 07:59:59.997.
        rows = rows.with_columns(pl.col("time").dt.round("1s"))
    if settings.step_length < timedelta(days=1) and rows.select(_date_alone().any()).item():
        rows = rows.with_columns(by_file(rows, lambda part: _without_lost_times(part, sheet)))
    return rows, notes + assumed


def _untimed_rows(sheet: Sheet, layout: Layout, settings: CohortSettings, piece: int) -> Noted:
    """Prepare the rows of a table without a time column. Those of a patient table apply at all times."""
    rows, notes = sheet.cells.with_columns(stamp=cell(None), time=pl.lit(None, TIME), zoned=False), Notes()
    if layout.has_steps:
        rows, notes = without_remarks(rows, sheet, layout)
    rows = rows.with_columns(patient=patient_of(sheet, layout, settings))
    nameless = rows.filter(pl.col("patient").is_null())
    if layout.has_steps and nameless.height:
        raise sheet.origin.error(nameless["place"][0], _NO_ID)
    notes += file_warnings(sheet, nameless, f": passed over {NUMBER} without a patient id.")
    rows = with_stays(rows.drop_nulls("patient"), sheet, settings)
    if layout.waves:
        return by_wave(rows, layout, settings), notes
    if layout.has_steps:
        return in_order(rows, layout, piece), notes + unread_times(sheet, layout)
    return rows, notes


def _times(rows: pl.DataFrame, sheet: Sheet, layout: Layout, settings: CohortSettings) -> Noted:
    try:
        return parse_times(rows["stamp"], rows["place"], sheet.origin, settings.time_format), Notes()
    except InputError:
        for usual in () if settings.time_format else layout.usual_times:
            if rows["stamp"].str.to_datetime(usual, strict=False).count() == rows["stamp"].count():
                return parse_times(rows["stamp"], rows["place"], sheet.origin, usual), warning(
                    f"The dates of {sheet.origin.file.name} do not show the order of day and month, and were "
                    f'read as {layout.format} usually writes them, "{usual}". '
                    "If that is wrong, set time_format."
                )
        raise


def matched_values(table: Table) -> frozenset[tuple[str, str]]:
    """The columns and values of `keep_rows` and `drop_rows` that some row of this table holds."""
    sheet, plan = table.sheet, table.plan
    rules = [plan.settings.keep_rows, plan.settings.drop_rows]
    rules += [rule for feed in plan.feeds for rule in (feed.entry.keep_rows, feed.entry.drop_rows)]
    return frozenset(
        (column, value)
        for column, value in {(name, each) for rule in rules for name in rule for each in rule[name]}
        if column_named(sheet.header, column) is not None
        and sheet.cells.select(selected_rows(sheet, {column: (value,)}, {}).any()).item()
    )


def with_selected_rows(sheet: Sheet, layout: Layout, settings: CohortSettings) -> tuple[Sheet, Notes]:
    """Apply `keep_rows` and `drop_rows`. The rows that they remove are counted, and never parsed.

    A rule for a column that the table lacks does not apply.
    """
    keep, drop = (
        {name: values for name, values in rule.items() if column_named(sheet.header, name) is not None}
        for rule in (settings.keep_rows, settings.drop_rows)
    )
    if not (keep or drop):
        return sheet, Notes()
    selected = sheet.cells.select(selected_rows(sheet, keep, drop)).to_series()
    kept = replace(sheet, cells=sheet.cells.filter(selected))
    others = sheet.cells.filter(~selected).with_columns(patient=patient_of(kept, layout, settings))
    nameless = others.filter(pl.col("patient").is_null())
    notes = file_warnings(sheet, nameless, f": {NUMBER} without a patient id, and not selected, went unread.")
    return kept, notes + dropped(others.drop_nulls("patient"), "not selected", "rows")


def time_cells(cells: pl.Expr) -> pl.Expr:
    """Replace the usual spellings of a missing time, such as NA or NaT, by null."""
    return pl.when(~cells.is_in([*MISSING, *(word.upper() for word in MISSING), "NaT", "NaN"])).then(cells)


def _stamp(sheet: Sheet, layout: Layout) -> pl.Expr:
    time = time_cells(cell(layout.time[-1]))
    if len(layout.time) == 1:
        return time
    # Spreadsheets store a date as its midnight, and a time of day on the last days of 1899. Stata uses 1960.
    date = time_cells(cell(layout.time[0])).str.replace(r"[T ]0?0:00(:00)?$", "")
    clock = time.str.replace(r"^(1899-12-3[01]|1960-01-01)[T ]", "")
    is_clock = clock.str.contains(
        r"^\d\d?([:h]\d\d|[:.]\d\d[:.]\d\d([.,]\d+)?)\s*([aApP]\.?[mM]\.?|Z|[-+][\d:]+)?$"
    )
    return pl.when(is_clock).then(date + " " + clock).otherwise(pl.coalesce(clock, date))


def without_remarks(rows: pl.DataFrame, sheet: Sheet, layout: Layout) -> Noted:
    """Drop comments, a row of units under the header, and totals or notes under the table."""
    stamp, first, at_foot = pl.col("stamp"), cell(0).fill_null(""), pl.col("at_foot")
    # Only these few rows can be remarks, so the cells of the others are never searched.
    suspects = rows.with_columns(
        at_head=FILE_NUMBER.ne_missing(FILE_NUMBER.shift()),
        at_foot=FILE_NUMBER.ne_missing(FILE_NUMBER.shift(-_MAX_FOOTER_ROWS)),
    ).filter(pl.col("at_head") | at_foot | first.str.starts_with("#") | stamp.is_null())
    untimed = ~stamp.str.contains(r"\d").fill_null(False) | (layout.time[:1] == (0,))
    alone = pl.sum_horizontal(cell(index).is_not_null() for index in range(len(sheet.header))) == 1
    remark = (
        (untimed & (first.str.starts_with("#") | (at_foot & first.str.contains(_TOTALS))))
        | (at_foot & alone & first.str.contains(r"^\pL{2}.*\s|^[^\pL\d]+$"))
        | _holds_units(rows, suspects, layout)
    )
    if layout.patient is not None and layout.time:
        remark |= stamp.is_null() & cell(layout.patient).is_null()
    if (remarks := suspects.filter(remark)).is_empty():
        return rows, Notes()
    notes = file_warnings(sheet, remarks, f": passed over {NUMBER} of notes or totals.")
    return rows.filter(~pl.col("place").is_in(remarks["place"].implode())), notes


def _holds_units(rows: pl.DataFrame, suspects: pl.DataFrame, layout: Layout) -> pl.Expr:
    """Whether one of the `suspects` is a file's first row, and has no digit in any cell that is read."""
    no_digits = ~pl.any_horizontal(cell(index).str.contains(r"\d").fill_null(False) for index in layout.used)
    units = pl.col("at_head") & no_digits
    if not layout.time:  # Without a time, a row of categories or of missing values has no digit either.
        is_filled = pl.all_horizontal(~is_listed(cell(at), MISSING).fill_null(False) for at in layout.used)
        units &= ~no_digits.shift(-1) & is_filled
    if layout.variable is not None and suspects.select(units.any()).item():
        # A static value, such as the sex, may have no digit either. But its code comes again.
        code = cell(layout.variable)
        lone = rows.filter(pl.struct(FILE_NUMBER, code.alias("code")).is_unique())["place"]
        units &= code.is_null() | (pl.col("stamp").is_not_null() & pl.col("place").is_in(lone.implode()))
    return units


def _date_alone() -> pl.Expr:
    return pl.col("dateonly") & pl.col("time").is_not_null()


def _without_lost_times(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """Null the dates without a time of day in one file, except those that mean midnight."""
    full = rows["time"].filter(~rows["dateonly"]).drop_nulls()
    if full.is_empty() and rows["time"].count():
        cause = 'the dates have no time of day. Set step = "1d", or name two columns in time_column.'
        raise Unproved.of(sheet.origin.error(rows["place"][0], cause))
    time = pl.col("time")
    return rows.select(time=pl.when(~pl.col("dateonly") | time.is_in(midnights(full).implode())).then(time))
