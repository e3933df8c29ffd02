"""Read the T1D-UOM layout: one CSV for each patient and stream, named like UoMGlucose2301.csv."""

import re
from collections.abc import Sequence
from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.numbers import parse_values
from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import Events, as_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.formats import read_sheets
from orderlib.cohort.files.sheet import Origin, cell
from orderlib.cohort.layouts.columns import Layout
from orderlib.cohort.layouts.ohio import last_rate_wins
from orderlib.cohort.layouts.rows import without_remarks
from orderlib.cohort.notes import Noted, drop, dropped, dropping, in_turn, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import DIABETES, GLUCOSE, LONG_ACTING, MMOL_L, Variable, plain_name
from orderlib.phrases import listed

FORMAT = "T1D-UOM"
TIME_FORMAT = "%d/%m/%Y %H:%M"
#: Each stream covers a different period, so a longer time without entries counts as unrecorded.
MAX_SILENCE = timedelta(hours=48)
#: For each stream: its variable, then its columns of time, value and whatever else is needed.
_STREAMS = {
    "glucose": ("glucose", "bg_ts", "value"),
    "bolus": ("bolus", "bolus_ts", "bolus_dose"),
    "basal": ("basal", "basal_ts", "basal_dose", "insulin_kind"),
    "nutrition": ("carbs", "meal_ts", "carbs_g"),
    "activity": ("exercise", "activity_ts", "met", "active_time_s", "activity_type"),
}
_NAME = re.compile(rf"uom[ _]?({'|'.join(_STREAMS)})[ _]?([a-z]*\d+)", re.IGNORECASE)
#: The activity log is kept in epochs of 15 minutes.
_EPOCH_SECONDS = 900
#: An activity log is not used if a larger share of its epochs hold more activity than they have time for.
_MAX_OVERFULL_SHARE = 0.25


def stream_and_patient(file: DataFile) -> tuple[str, str] | None:
    """Parse the stream and the patient from a file's name. Return None for a name of another layout."""
    match = _NAME.match(file.plain.stem)
    return (match[1].lower(), match[2]) if match else None


def read_uom(file: DataFile, settings: CohortSettings) -> Events:
    """The events of one file."""
    stream, patient = stream_and_patient(file) or ("", "")
    name, *needed = _STREAMS[stream]
    wanted = [plain_name(column) for column in needed]

    def score(header: Sequence[str]) -> int:
        return sum(plain_name(column) in wanted for column in header)

    sheet = max(read_sheets(file, settings, score), key=lambda sheet: score(sheet.header))
    found = [plain_name(column) for column in sheet.header]
    if any(found.count(column) != 1 for column in wanted):
        cause = f"a T1D-UOM {stream} file needs the columns {listed(needed)}, once each."
        raise file.error(f"{cause} It has {listed(sheet.header)}.", safe=cause)
    origin = sheet.origin
    time, value = (found.index(column) for column in wanted[:2])
    rows = sheet.cells.with_columns(stamp=cell(time), patient=pl.lit(patient), variable=pl.lit(name))
    rows, notes = without_remarks(rows, sheet, Layout(FORMAT, (time,), value=value))
    if stream == "activity":
        rows, copies = drop(rows, ~pl.struct(pl.exclude("place")).is_first_distinct(), "equal copy")
        notes += copies
    further = {column: cell(found.index(plain_name(column))) for column in needed[2:]}
    rows = rows.select("patient", "variable", "place", "stamp", text=cell(value), **further)

    time_format = settings.time_format or TIME_FORMAT
    day_first = settings.time_format is None
    rows = rows.hstack(parse_times(rows["stamp"], rows["place"], origin, time_format, day_first=day_first))
    variables = {variable.name: variable for variable in (*DIABETES, *settings.all_variables())}
    rows, spelt = parse_values(rows, variables, origin, settings)
    rows, untimed = drop(rows, pl.col("time").is_null() | pl.col("dateonly"), "no time")
    notes += spelt + untimed
    if stream == "glucose" and not rows["value"].count():
        raise file.error("the file has no CGM readings. Remove it, or set skip_unreadable = true.")
    if stream == "glucose" and not variables[GLUCOSE.name].declared_unit:
        rows = rows.with_columns(pl.col("unit").fill_null(MMOL_L))
    elif stream in ("basal", "activity"):
        rows, unusable = _basal(rows, origin) if stream == "basal" else _activity(rows, origin, settings)
        notes += unusable
    return Events(FORMAT, as_events(rows), notes, max_silence=MAX_SILENCE, measured=("exercise",))


def _basal(rows: pl.DataFrame, origin: Origin) -> Noted:
    """Separate pump rates (kind R) from long-acting injections (kind L), which are doses and never rates."""
    kind = pl.col("insulin_kind").str.to_uppercase()
    unknown = rows.filter(~kind.is_in(["R", "L"]))
    if not unknown.is_empty():
        place, text = unknown.select("place", "insulin_kind").row(0)
        raise origin.error(place, "insulin_kind is {value}, and must be R (pump) or L (long-acting).", text)
    rows = rows.with_columns(
        variable=pl.when(kind == "L").then(pl.lit(LONG_ACTING.name)).otherwise("variable")
    )
    return in_turn(rows, dropping(kind.is_null(), "no insulin_kind"), last_rate_wins(kind == "R"))


def _activity(rows: pl.DataFrame, origin: Origin, settings: CohortSettings) -> Noted:
    """Compute intensity as MET above rest, weighted by the seconds of its epoch that each row covers."""
    column = "active_time_s"
    cells = rows.select("patient", "place", variable=pl.lit(column), text=column)
    cells, notes = parse_values(cells, {column: Variable(column)}, origin, settings)
    fits = pl.col("seconds").is_between(0, _EPOCH_SECONDS).fill_null(False)
    rows, unusable = in_turn(
        rows.with_columns(seconds=cells["value"], value=(pl.col("value") - 1).clip(lower_bound=0)),
        dropping(pl.col("activity_type").str.to_uppercase() == "UNMONITORED", "unmonitored"),
        dropping(~fits, "active time does not fit its epoch"),
    )
    overfull = rows.group_by("time").agg(pl.col("seconds").sum() > 1.1 * _EPOCH_SECONDS)["seconds"]
    if overfull.sum() > _MAX_OVERFULL_SHARE * len(overfull):
        notes += dropped(rows, "log with overfull epochs") + warning(
            f"{origin.file.name}: {overfull.sum():,} of {len(overfull):,} epochs hold more than 15 minutes "
            "of activity, so the log is not used and exercise is unknown."
        )
        rows = rows.clear()
    return rows, notes + unusable
