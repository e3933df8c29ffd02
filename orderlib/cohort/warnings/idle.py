"""Report settings that had no effect on the files that were read."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath

import polars as pl

from orderlib.cohort.events import Events, Seen
from orderlib.cohort.layouts.columns import PATIENTS
from orderlib.cohort.notes import (
    Notes,
    total,
    warning,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

_WORKBOOKS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


def idle_reading_settings(
    read: Sequence[Events], kinds: pl.DataFrame, seen: Seen, notes: Notes, settings: CohortSettings
) -> Notes:
    """Warn of settings without effect, or raise InputError where that would make the table wrong."""
    formats = {part.format for part in read} - {PATIENTS}
    suffixes = {suffix.lower() for part in read for name in part.files for suffix in PurePath(name).suffixes}
    idle = {}
    if settings.sheet and not suffixes & _WORKBOOKS:
        idle["sheet"] = "no workbook was read"
    if settings.patient_from == "sheet" and not suffixes & _WORKBOOKS:
        idle["patient_from"] = "no workbook was read, and the files' names are the ids"
    if settings.patient_from and settings.patient_column and all(part.format != PATIENTS for part in read):
        idle["patient_column"] = f"patient_from takes the id from the {settings.patient_from}'s name"
    if formats <= {"long table", "MEDS"} and settings.stamps == "end":
        idle["stamps"] = "no wide table was read"
    if formats == {"wide table"}:
        for key in ("variable_column", "value_column"):
            if getattr(settings, key):
                idle[key] = "a long table needs both variable_column and value_column"
    lasting = [
        each
        for each in settings.all_variables()
        if each.holds or not each.is_reading or each.empty != "unknown"
    ]
    if settings.end_column and not lasting:
        idle["end_column"] = (
            "every variable is a reading. One that holds until its end needs an end_column of its own"
        )
    if settings.end_column and not kinds["end"].count():
        idle["end_column"] = "no event has an end under that name"
        if not seen.has_end_column:
            _refuse_endless_rates(kinds, settings)
    found = [
        f"The setting {key} has no effect, as {cause}. Correct it, or remove it."
        for key, cause in idle.items()
    ]
    if carried := [each.name for each in settings.all_variables() if each.carry and each.role == "action"]:
        found.append(
            f"With carry = true, the action {listed(carried)} becomes context, which is part of the state: "
            'no policy can choose it. Remove carry. If no entry means 0, set empty = "zero".'
        )
    return total(map(warning, [*found, *_idle_selections(settings, seen, notes)]))


def _idle_selections(settings: CohortSettings, seen: Seen, notes: Notes) -> Iterator[str]:
    for file in sorted(name for name, rows in seen.selected.items() if not rows):
        yield f"{file}: keep_rows and drop_rows leave no row of it. Check their values."
    unmatched: dict[tuple[str, str], list[str]] = {}
    for key, column, value in dict.fromkeys(settings.selecting_values):
        if (column, value) not in seen.matched:
            unmatched.setdefault((key, column), []).append(f'"{value}"')
    for (key, column), values in unmatched.items():
        yield (
            f"{key} names {listed(values)} under {printable(column)}, which no row holds. "
            "Check that its values are spelt as in the files."
        )
    left_out = any(cause.endswith("not selected") for _, _, cause in notes.counts)
    if settings.drops_rows and not (left_out or unmatched):
        yield "drop_rows left out no row. Check that its values are spelt as in the files."


def _refuse_endless_rates(kinds: pl.DataFrame, settings: CohortSettings) -> None:
    """Refuse a rate that has no ends and is never set to 0, as it would never stop.

    Basal rates are exempt.
    """
    for name, entry in settings.variables.items():
        if entry.aggregation != "rate" or name == "basal":
            continue
        rates = kinds.filter(pl.col("variable") == name)["value"]
        if rates.count() and not (rates == 0).any():
            raise InputError(
                f"The setting end_column has no effect: no event has an end under {settings.end_column!r}, "
                f"so {name} would never stop. Correct the column's name, or remove the setting."
            )
