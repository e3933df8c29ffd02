"""For a table of unknown layout: what was found in it, and settings to start from."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import polars as pl

from orderlib.cohort.cells.numbers import MISSING
from orderlib.cohort.cells.times import looks_like_time
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.columns import PATIENT_HINT, name_and_unit, stated_unit
from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.cohort.variables import MMOL_L, known_unit
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

#: Hints only: nothing is read by them until the user has put it in the settings.
NUMBER = r"^[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$"
_PERSON = re.compile(r"patient|subj|partic|person|pseudo|stay|mrn|admission|encounter", re.I)
_PLAIN_ID = re.compile(r"(user|case|study)? ?(id|name)")
_KEY = re.compile(r"^index$|\b(id|row|serial|unnamed)\b|(?<!flu)(?<!o)(?<!ac)(?<!lip)(?<!liqu)(?<!\brap)id$")
_PROMPT = re.compile(r"\b(beep|prompt|ping) ?(no|nr|number)?$")
_CODE = re.compile(r"param|variable|label|item|code|measure")
_TIME_HINT = re.compile(r"time|date|stamp|offset|\b(day|hour|minute|week|visit)s?\b|when")
_OTHER_TIME = re.compile(r"\b(end|stop|store|dob)|birth|duration|zone|entered|revised")
_VALUE = re.compile(r"value|result|amount|wert")
_CLOCK = r"^\d\d?:\d\d(:\d\d)?( ?[AP]M)?$"
_GLUCOSE_UNIT = r"mmol/l|mg/dl"
_DIABETES_HINTS = {
    "glucose": r"gluc|gluk|glyc|cgm|\bs?bg\b|\bsgv?\b",
    "basal": r"basal",
    # Any drug comes as a bolus, so one that is named must be insulin.
    "bolus": r"^(?!.*(long|total|board))(.*insulin|(event )?bolus( (volume|delivered|dose|units?|u|\d+))*$)",
    "carbs": r"\bcarb(s|ohyd|\b)|\bcho\b|meal|kohlen",
    "exercise": r"exerc|activ|sport",
}
_SAMPLE_ROWS = 2_000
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
    """What the cells support. A line that they leave open is a comment with a blank."""
    cells = {name: sheet.column(at).head(_SAMPLE_ROWS) for at, name in enumerate(sheet.header) if name}
    filled = {
        name: each.filter(~each.str.to_lowercase().is_in(list(MISSING))) for name, each in cells.items()
    }
    dates = [name for name, column in filled.items() if _holds_dates(column)]
    clocks = [name for name, column in filled.items() if _share(column, _CLOCK) > 0.9]
    others = [name for name in cells if name not in (*dates, *clocks)]
    numeric = [name for name in others if filled[name].is_empty() or _share(filled[name], NUMBER) > 0.5]

    patient, lines = _patient_lines({name: cells[name] for name in others}, numeric)
    time, time_lines, step = _time_lines(filled, dates, clocks, [each for each in numeric if each != patient])
    lines += time_lines
    if ends := [name for name in dates if name != time and re.match(r"end|stop", _words(name))]:
        lines.append(f"# end_column = {_quoted(ends[0])}  # if amounts or rates last until then")
    prompts = [name for name in numeric if _PROMPT.search(_words(name)) and _share(filled[name], r"^0$") == 0]
    counters = [name for name in numeric if time is None and _counts_rows(filled[name])]
    if counters := [name for name in counters if not _KEY.search(_words(name))]:
        lines[-1 - len(ends[:1])] += f"  # perhaps {listed(counters, 3)}"
    others = [name for name in others if name not in (*prompts, *counters)]
    data = [name for name in others if name not in (patient, time) and not _KEY.search(_words(name))]
    data.sort(key=lambda name: filled[name].is_empty())
    numeric = [name for name in data if name in numeric and not _PERSON.search(name)]
    repeating = [name for name in data if name not in numeric and filled[name].n_unique() > 1]
    repeating = [name for name in repeating if filled[name].n_unique() < len(filled[name])]
    values = [name for name in numeric if _VALUE.search(_words(name))] if len(numeric) > 1 else numeric
    names = [name for name in data if name not in numeric and _CODE.search(name.lower())]
    names += [name for name in repeating if "unit" not in name.lower()]
    if len(values) == 1 and names and not _diabetes_sources(values):
        is_number = cells[values[0]].str.contains(NUMBER).fill_null(False)
        numbers = Counter(cells[names[0]].filter(is_number).drop_nulls())
        if len(numeric) == 1 or _VALUE.fullmatch(_words(values[0]).split()[0].removesuffix("num")):
            lines += [f"variable_column = {_quoted(names[0])}", f"value_column = {_quoted(values[0])}"]
            return "\n".join(lines + code_lines([code for code, _ in numbers.most_common()], numbers, step))
    categories = [
        name for name in repeating if filled[name].n_unique() <= min(_MOST_LABELS, len(filled[name]) / 2)
    ]
    return "\n".join(lines + (_diabetes_lines(numeric) or _own_lines(numeric + categories, categories, step)))


def _holds_dates(cells: pl.Series) -> bool:
    sample = cells.gather_every(max(len(cells) // 5, 1))
    return not cells.is_empty() and sum(map(looks_like_time, sample)) > len(sample) / 2


def _counts_rows(cells: pl.Series) -> bool:
    numbers = cells.cast(pl.Int64, strict=False).to_list()
    return len(numbers) > 2 and any(numbers == list(range(first, first + len(numbers))) for first in (0, 1))


def _patient_lines(cells: dict[str, pl.Series], numeric: list[str]) -> tuple[str | None, list[str]]:
    """An id is on every row, and comes back. Only its name tells it from a device's model or a ward."""
    ids = [
        name
        for name, column in cells.items()
        if not column.null_count() and (column.n_unique() < len(column) or len(column) < 3)
        if _share(column, r"^\d+[.,]\d*[1-9]$") == 0
    ]
    named = [name for name in ids if _PERSON.search(name) or _PLAIN_ID.fullmatch(_words(name))]
    named = [name for name in named if not re.search(r"\b(age|sex|weight|type|length|info)\b", _words(name))]
    if named:
        return named[0], [f"patient_column = {_quoted(named[0])}"]
    in_blocks = [name for name in ids if 1 < cells[name].n_unique() == cells[name].rle().len()]
    doubtful = [name for name in in_blocks if name not in numeric or PATIENT_HINT.search(name)]
    doubtful = [name for name in doubtful if not _CODE.search(name.lower())]
    if not doubtful:
        return None, ['# patient_column = ""  # or patient_from = "file", if each file is one patient\'s']
    return doubtful[0], [f'# patient_column = ""  # perhaps {listed(doubtful, 3)}; or patient_from = "file"']


def _time_lines(
    cells: dict[str, pl.Series], dates: list[str], clocks: list[str], numeric: list[str]
) -> tuple[str | None, list[str], str]:
    """The column of times, its settings, and a step that they allow."""

    def ranked(names: list[str]) -> list[str]:
        return sorted(
            names, key=lambda name: (bool(_OTHER_TIME.search(_words(name))), cells[name].n_unique() < 2)
        )

    if dates:
        date = ranked(dates)[0]
        has_clock = _share(cells[date], r"\d:\d\d") > 0.5
        if clocks and (not has_clock or _share(cells[date], r"00:00:00$") == 1):
            return date, [f"time_column = [{_quoted(date)}, {_quoted(ranked(clocks)[0])}]"], "1h"
        return date, [f"time_column = {_quoted(date)}"], "1h" if has_clock else "1d"
    hinted = [name for name in (*clocks, *numeric) if _TIME_HINT.search(_words(name))]
    hinted = [name for name in ranked(hinted) if not _KEY.search(_words(name)) and len(cells[name])]
    if not hinted:
        return None, ['# time_column = ""'], "1h"
    time = hinted[0]
    stamps = {"unix": r"^[1-3]\d{9}(\.\d*)?$", "unix-ms": r"^[1-3]\d{12}$"}
    formats = [name for name, pattern in stamps.items() if _share(cells[time], pattern) > 0.9]
    formats += [name for name in ELAPSED_SECONDS if re.search(rf"\b{name}?\b", _words(time))]
    line = (
        f'time_format = "{formats[0]}"' if formats else '# time_format = ""  # "minutes", "hours" or "days"'
    )
    step = {"days": "1d", "weeks": "1w"}.get(formats[0] if formats else "", "1h")
    return time, [f"time_column = {_quoted(time)}", line], step


def code_lines(codes: list[str], numbers: Mapping[str, int], step: str = "1h") -> list[str]:
    """Settings for a long table's codes, of which those with the most numbers come first."""
    numeric = [code for code in codes if numbers.get(code) and not _KEY.search(_words(code))]
    return _diabetes_lines(numeric) or _own_lines(numeric, (), step)


def _diabetes_lines(sources: list[str]) -> list[str]:
    """The preset's settings, if it would take glucose and at least half of the leading sources."""
    found = _diabetes_sources(sources)
    leading = sources[:_MOST_VARIABLES]
    taken = {source for fitting in found.values() for source in fitting}
    if "glucose" not in found or 2 * len(taken.intersection(leading)) < len(leading):
        return []
    lines = ["", "[variables]"]
    for name, (source, *rivals) in found.items():
        in_mmol = known_unit(stated_unit(source) or "") == MMOL_L
        unit = f', unit = "{MMOL_L}"' if name == "glucose" and in_mmol else ""
        if rivals:
            lines.append(f'# {name} = {{ source = "" }}  # one of {listed([source, *rivals], 4)}')
        else:
            lines.append(f"{name} = {{ source = {_quoted(source)}{unit} }}")
    return lines


def _own_lines(sources: list[str], categories: Sequence[str], step: str) -> list[str]:
    lines = ['preset = "none"', f'step = "{step}"', "", "[variables]"]
    lines.append('# role: "state" or "action". aggregation: "mean", "last", "sum", "count" or "rate".')
    names: set[str] = set()
    for number, source in enumerate(sources[:_MOST_VARIABLES], 1):
        name = re.sub(r"[^a-z0-9]+", "_", name_and_unit(source)[0].lower()).strip("_")[:30]
        if not name or name in (*names, "patient", "time", "action", "hour", "weekday"):
            name = f"{name or 'variable'}_{number}"
        names.add(name)
        kind = "category = true" if source in categories else 'aggregation = "mean"'
        lines.append(f'{name} = {{ source = {_quoted(source)}, role = "state", {kind} }}')
    return lines if sources else [*lines, '# name = { source = "" }']


def _diabetes_sources(sources: list[str]) -> dict[str, list[str]]:
    """The sources whose names fit each variable of the preset."""
    found: dict[str, list[str]] = {}
    left = list(sources)
    for name, hint in _DIABETES_HINTS.items():
        if fitting := [each for each in left if re.search(hint, _words(each))]:
            found[name] = fitting
            left = [each for each in left if each not in fitting]
    by_unit = [each for each in left if re.search(_GLUCOSE_UNIT, each, re.I)]
    if "glucose" not in found and len(by_unit) == 1 and {"bolus", "carbs"} <= found.keys():
        return {"glucose": by_unit} | found
    return found


def _words(name: str) -> str:
    """A name as lower-case words: "row id" for "RowID" and "row_id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).lower())) or "?"


def _share(cells: pl.Series, pattern: str) -> float:
    return int(cells.str.contains(pattern).sum()) / max(len(cells), 1)


def _quoted(text: str | None) -> str:
    return json.dumps(printable(text or ""), ensure_ascii=False)
