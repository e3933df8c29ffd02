"""Turn a batch of rows into events. Every long or wide table passes through here, whatever its file type.

What a single cell leaves open, such as the order of day and month, is settled by the rows of its own file.
So a file gives the same events whichever other files share its batch.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from orderlib.cohort.events import Events, Seen, as_events, no_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.sheet import FILE_NUMBER, Sheet, Unproved, as_one_piece
from orderlib.cohort.layouts.advice import unknown_layout
from orderlib.cohort.layouts.coded import blank_counts, with_labels
from orderlib.cohort.layouts.columns import MEDS
from orderlib.cohort.layouts.entries import placed
from orderlib.cohort.layouts.feeds import LayoutError
from orderlib.cohort.layouts.long import long_events, unread_codes
from orderlib.cohort.layouts.oddities import oddities
from orderlib.cohort.layouts.plans import Plans, Table
from orderlib.cohort.layouts.rows import file_warnings, matched_values, timed_rows, with_selected_rows
from orderlib.cohort.layouts.stays_and_beeps import row_marks
from orderlib.cohort.layouts.wide import wide_events
from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.cohort.notes import NUMBER, Noted, Notes, dropped, total, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.phrases import listed

#: At most this many pieces are joined to settle an ambiguous format. Then the user is asked for the setting.
_MOST_PIECES = 8


def file_events(file: DataFile, plans: Plans, person: str | None = None) -> Iterator[Events]:
    """Yield the events of one file, piece by piece. `person` is the patient, if it is a device's export.

    A piece that does not show how its dates or numbers are written is read with its neighbours.
    """
    held: list[list[Sheet]] = []
    events: Events | None = None
    for number, piece in enumerate(plans.pieces(file)):
        if events is not None:
            with suppress(Unproved):
                following = batch_events(piece, plans, person, number)
                yield events
                held, events = [piece], following
                continue
        held.append(piece)
        try:
            events = batch_events(as_one_piece(held), plans, person, number + 1 - len(held))
        except Unproved as fault:
            events, unproved = None, fault
            if len(held) >= _MOST_PIECES:
                break
    if events is None:
        raise unproved
    yield events


def batch_events(sheets: list[Sheet], plans: Plans, person: str | None = None, piece: int = 0) -> Events:
    """The events in the tables of one batch. `piece` counts the pieces of its file that came before."""
    file, names = sheets[0].origin.file, tuple(each.name for each in sheets[0].every_file)
    known = laid_out(sheets, plans)
    if not known:
        return Events(files=names)
    device = next((table.plan.device for table in known if table.plan.device), None)
    person = person if device else None
    known = [replace(table, layout=replace(table.layout, person=person)) for table in known]
    nameless = [
        each for each in known if each.layout.patient is None and person is None and not each.layout.waves
    ]
    if len(nameless) > 1 and not all(
        each.plan.settings.patient_from or each.plan.settings.file_pattern for each in nameless
    ):
        raise file.error(
            'several sheets hold data and no patient column. Set patient_from = "sheet" if each is one '
            "patient's, or patient_from = \"file\" if all are the same patient's."
        )
    may_be_empty = piece or known[0].layout.format == MEDS or (device and device.file_words)
    if all(table.sheet.cells.is_empty() for table in known) and not may_be_empty:
        raise Unproved.of(file.error("the table has a header and no rows. Copy it again, or remove it."))

    found = [_table_events(table, plans.settings, piece) for table in known]
    unread = [each for each in sheets if not any(each is table.sheet for table in known)]
    return Events(
        known[0].layout.format,
        pl.concat([no_events(), *(each.table for each in found)], rechunk=True),
        total([_unread_sheets(unread, plans, person), *(each.notes for each in found)]),
        Seen.total([each.seen for each in found]),
        names,
    )


def laid_out(sheets: list[Sheet], plans: Plans) -> list[Table]:
    """Pair each sheet to be read with its layout. Raises InputError if no sheet has a known layout."""
    planned = [(sheet, plans.for_sheet(sheet)) for sheet in sheets]
    if any(plan.device for _, plan in planned):  # An export's other tables look like data, and are not.
        planned = [(sheet, plan) for sheet, plan in planned if plan.device or plan.entry]
    known, unknown = [], []
    for sheet, plan in planned:
        try:
            known += [] if plan.ignored else [Table(sheet, plan.sheet_layout(sheet), plan)]
        except LayoutError as cause:
            if plan.entry and (plan.entry.sheet or plan.entry.header):
                raise unknown_layout(sheet, str(cause)) from None
            unknown.append((sheet, str(cause)))
    if unknown and not known:
        raise unknown_layout(*max(unknown, key=lambda pair: pair[0].cells.height * len(pair[0].header)))
    return sorted(known, key=lambda table: not table.layout.has_steps)


def _unread_sheets(sheets: Sequence[Sheet], plans: Plans, person: str | None) -> Notes:
    if person:
        rows = sum(sheet.cells.height for sheet in sheets)
        return Notes({(person, "dropped", "rows: in a table that is not read"): rows} if rows else {})
    if names := sorted({sheet.name for sheet in sheets if not plans.for_sheet(sheet).ignored}):
        return warning(
            f"{sheets[0].origin.file.name}: sheets of no known layout were not read: {listed(names)}."
        )
    return Notes()


def _table_events(whole: Table, settings: CohortSettings, piece: int) -> Events:
    """Select the rows, give each a patient and a time, and read its values."""
    _refuse_other_clock(whole, settings)
    layout, plan = whole.layout, whole.plan
    sheet, unselected = with_selected_rows(whole.sheet, layout, plan.settings)
    sheet, labelled = with_labels(sheet, layout, plan.settings)
    selected = {name: 0 for name, _ in sheet.rows_by_file(whole.sheet.cells)} | dict(
        sheet.rows_by_file(sheet.cells)
    )
    seen, table = Seen(matched=matched_values(whole), selected=selected), replace(whole, sheet=sheet)
    if sheet.cells.is_empty():
        return Events(notes=unselected + labelled, seen=seen)

    rows, remarks = timed_rows(sheet, layout, plan.settings, piece)
    entries, notes = wide_events(rows, table) if layout.variable is None else long_events(rows, table)
    entries = placed(entries)
    odd = Notes() if plan.device else oddities(table, rows, entries)
    entries, untimed = _without_untimed(entries, sheet, settings)
    events = pl.concat([placed(row_marks(rows, settings)), entries])
    unread = {} if layout.variable is None else unread_codes(rows, table)
    return Events(
        table=as_events(events.with_columns(file=_file_labels(table, piece))),
        notes=total([unselected, labelled, remarks, blank_counts(sheet, layout, rows), notes, odd, untimed]),
        seen=replace(seen, unread=unread, has_end_column=layout.end is not None),
    )


def _file_labels(table: Table, piece: int) -> pl.Expr:
    """Label each event with its file and piece, so that rows repeated across pieces are found as overlaps."""
    part = f" (part {piece + 1})" if piece and table.layout.variable is None else ""
    names = [file.name + table.sheet.name + part for file in table.sheet.every_file]
    return pl.lit(pl.Series(names, dtype=pl.Categorical)).gather(FILE_NUMBER)


def _without_untimed(events: pl.DataFrame, sheet: Sheet, settings: CohortSettings) -> Noted:
    """Drop the values without a time, except those of a variable that never has one: they are static."""
    if not events["time"].null_count():
        return events, Notes()
    may_be_static = [each.name for each in settings.all_variables() if settings.may_be_static(each)]
    never_timed = pl.col("time").count().over(FILE_NUMBER, "variable") == 0
    is_lost = pl.col("time").is_null() & ~(pl.col("variable").is_in(may_be_static) & never_timed)
    lost = events.filter(is_lost)
    notes = file_warnings(sheet, lost, f": dropped {NUMBER} without a time.", "value")
    return events.filter(~is_lost), notes + dropped(lost, "no time")


def _refuse_other_clock(table: Table, settings: CohortSettings) -> None:
    """Refuse dates beside elapsed times, which count from an arbitrary day and cannot be aligned."""
    has_dates = table.layout.time and table.plan.settings.time_format not in ELAPSED_SECONDS
    if has_dates and settings.has_elapsed_times:
        raise table.sheet.origin.file.error(
            "its times are read as dates, but the settings give other tables elapsed times, so the two "
            'cannot be joined. Give this table an elapsed time_format too, such as "minutes".'
        )
