"""For a table of unknown layout: what was found in it, and settings to start from."""

import json
import re
from collections.abc import Sequence

import polars as pl

from orderlib.cohort.cells.times import looks_like_time
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.columns import name_and_unit
from orderlib.cohort.variables import MMOL_L, known_unit
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

#: Hints only: nothing is read by them until the user has put it in the settings.
PATIENT_HINT = re.compile(r"patient|subj|partic|person|pseudo|stay|mrn|name|(^|[^a-z])id|id$", re.I)
_TIME_HINT = re.compile(r"time|date|stamp|day|hour|week|visit|when", re.I)
_DIABETES_HINTS = {
    "glucose": r"gluc|gluk|glyc|cgm|mmol|mg/dl|^s?bg|^sg",
    "basal": r"basal",
    "bolus": r"bolus|insulin",
    "carbs": r"carb|cho\b|meal|kohlen",
    "exercise": r"exerc|activ|sport",
}
_MOST_VARIABLES = 12
_MOST_LABELS = 12


def unknown_layout(sheet: Sheet, cause: str) -> InputError:
    """An error that lists the columns and ends with settings for them."""
    if any(looks_like_time(name) for name in sheet.header if name):
        return sheet.origin.file.error(
            "the table has no header row, or one column for each time. Give it one row for each time, "
            "under a header such as patient,time,variable,value."
        )
    message = (
        f"the layout is not known: {cause}.\nIts columns are: {listed(filter(None, sheet.header), 60)}\n"
        "If the file is no part of the cohort, list it in ignore_files. Otherwise save these lines as "
        f"settings.toml, correct them, and add --config settings.toml:\n\n{_starting_settings(sheet)}"
    )
    return sheet.origin.file.error(message, safe="the layout is not known. Run `mdp-order check` on it.")


def _starting_settings(sheet: Sheet) -> str:
    cells = {
        name: sheet.column(index).drop_nulls().head(200) for index, name in enumerate(sheet.header) if name
    }
    times = [name for name, column in cells.items() if len(column) and looks_like_time(column[0])]
    clocks = [
        name for name, column in cells.items() if _share(column, r"^\d\d?:\d\d(:\d\d)?( ?[AP]M)?$") > 0.9
    ]
    numeric = [
        name for name, column in cells.items() if column.is_empty() or _share(column, r"^[-+]?[\d.,]+$") > 0.5
    ]
    time = next(iter(times), None) or next(filter(_TIME_HINT.search, cells), None)
    words = [name for name in cells if name not in (*times, *clocks, *numeric, time) and len(cells[name])]
    patient = next(filter(PATIENT_HINT.search, cells), None) or next(iter(words), None)
    numeric = [name for name in numeric if name not in (patient, time)]
    words = [name for name in words if name != patient and cells[name].n_unique() > 1]

    lines = [f"patient_column = {_quoted(patient)}" if patient else 'patient_from = "file"']
    if patient and not PATIENT_HINT.search(patient):
        lines[0] += '  # or patient_from = "file", where each file is one patient\'s'
    if time in times and clocks:
        lines.append(f"time_column = [{_quoted(time)}, {_quoted(clocks[0])}]")
    else:
        lines.append(f"time_column = {_quoted(time or '?')}")
    if time and time not in times:
        lines.append('time_format = "days"  # or "hours", "minutes", "unix", "%d/%m/%Y %H:%M"')
    categories = [name for name in words if cells[name].n_unique() <= min(_MOST_LABELS, len(cells[name]) / 2)]
    sources = numeric + categories
    if len(numeric) == 1 and words and not _diabetes_sources(numeric):
        lines += [f"variable_column = {_quoted(words[0])}", f"value_column = {_quoted(numeric[0])}"]
        sources = cells[words[0]].unique(maintain_order=True).to_list()
    return "\n".join(lines + variable_lines(sources, categories))


def variable_lines(sources: list[str], categories: Sequence[str] = ()) -> list[str]:
    """Settings that make variables of these columns or codes."""
    diabetes = _diabetes_sources([source for source in sources if source not in categories])
    if "glucose" in diabetes:
        lines = ["", "[variables]"]
        for name, source in diabetes.items():
            in_mmol = known_unit(name_and_unit(source)[1] or "") == MMOL_L
            unit = f', unit = "{MMOL_L if in_mmol else "mg/dL"}"' if name == "glucose" else ""
            lines.append(f"{name} = {{ source = {_quoted(source)}{unit} }}")
        return lines
    lines = ['preset = "none"', 'step = "1h"', "", "[variables]"]
    lines.append('# role: "state" or "action". aggregation: "mean", "last", "sum", "count" or "rate".')
    names: set[str] = set()
    for number, source in enumerate(sources[:_MOST_VARIABLES] or ["?"], 1):
        name = re.sub(r"[^a-z0-9]+", "_", name_and_unit(source)[0].lower()).strip("_")[:30]
        if not name or name in (*names, "patient", "time", "action", "hour", "weekday"):
            name = f"{name or 'variable'}_{number}"
        names.add(name)
        kind = "category = true" if source in categories else 'aggregation = "mean"'
        lines.append(f'{name} = {{ source = {_quoted(source)}, role = "state", {kind} }}')
    return lines


def _diabetes_sources(sources: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, hint in _DIABETES_HINTS.items():
        fitting = [each for each in sources if re.search(hint, each, re.I) and each not in found.values()]
        if fitting:
            found[name] = fitting[0]
    return found


def _share(cells: pl.Series, pattern: str) -> float:
    return int(cells.str.contains(pattern).sum()) / max(len(cells), 1)


def _quoted(text: str | None) -> str:
    return json.dumps(printable(text or ""), ensure_ascii=False)
