"""Takes the rows that nothing reads out of a piece of a large table, and counts them as the readers would."""

from dataclasses import replace

import polars as pl

from orderlib.cohort.cells.midnight import clock_signs
from orderlib.cohort.events import TIME, Ledger
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.advice import NUMBER
from orderlib.cohort.layouts.columns import LayoutError, feeds_named
from orderlib.cohort.layouts.plans import Plans, Table
from orderlib.cohort.layouts.rows import (
    MAX_FOOTER_ROWS,
    NOT_NAMED,
    NOT_SELECTED,
    cell,
    is_selected,
    note_selecting_values,
    patient_of,
    plain_row_times,
)
from orderlib.cohort.layouts.stays_and_beeps import stay_index, with_stays


class UnusedRows:
    """For the pieces of one file. A row that could draw an error or a warning stays, for the readers."""

    def __init__(self, plans: Plans) -> None:
        self._plans = plans
        self._is_named: dict[str, bool] = {}

    def remove(self, piece: Sheet) -> Sheet:
        plan = self._plans.for_sheet(piece)
        try:
            layout = plan.layout(piece.header)
        except LayoutError:
            return piece
        if plan.device or layout.patient is None:
            return piece
        table, ledger = Table(piece, layout, plan), Ledger()
        note_selecting_values(table, ledger)

        selected, place = pl.col("selected"), pl.col("place")
        rows = piece.cells.with_columns(
            selected=is_selected(piece, plan.settings), code=cell(layout.variable)
        )
        unnamed = pl.col("code").is_in(self._unnamed(rows["code"], table)).fill_null(False)
        times = (
            pl.lit(None, TIME) if layout.variable is None else plain_row_times(piece, layout, plan.settings)
        )
        rows = rows.with_columns(time=times)
        unnamed &= pl.col("time").is_not_null()
        # Units and totals are known by standing first or last.
        inner = (selected.cum_sum() > 1) & (selected.cum_sum(reverse=True) > MAX_FOOTER_ROWS)
        idle = pl.when(selected).then(unnamed & inner & ~place.is_in(piece.short_lines)).otherwise(True)
        rows = rows.with_columns(idle=idle & cell(layout.patient).is_not_null() & (place > place.first()))

        unread = rows.filter("idle", selected)
        ledger.note_unread(unread, cell(layout.value).str.contains(NUMBER))
        _count(unread, table, NOT_NAMED, ledger)
        _count(rows.filter("idle", ~selected), table, NOT_SELECTED, ledger)
        kept = piece.cells.filter(~rows["idle"])
        return replace(piece, cells=kept, left_out=ledger, clock_signs=(clock_signs(unread["time"]),))

    def _unnamed(self, codes: pl.Series, table: Table) -> list[str]:
        found = codes.drop_nulls().unique().to_list()
        for code in set(found) - self._is_named.keys():
            self._is_named[code] = bool(feeds_named(code, table.plan.feeds))
        return [code for code in found if not self._is_named[code]]


def _count(rows: pl.DataFrame, table: Table, why: tuple[str, str], ledger: Ledger) -> None:
    sheet, layout, settings = table.sheet, table.layout, table.plan.settings
    ids = {layout.patient, stay_index(sheet, settings)} - {None}
    groups = rows.group_by(cell(index) for index in ids).len()
    groups = groups.with_columns(patient=patient_of(sheet, layout, settings))
    if why == NOT_NAMED:  # Rows are selected before their stays are looked at.
        groups = with_stays(groups, sheet, settings)
    for patient, number in groups.select("patient", "len").iter_rows():
        ledger.counts[patient, "dropped", ": ".join(why)] += number
