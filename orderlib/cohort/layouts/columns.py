"""Which column of a table is which: by the settings where they say, and otherwise by its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from orderlib.cohort.measures import trailing_unit
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable, known_unit, names_source, plain_name
from orderlib.phrases import listed, printable

LONG, WIDE, MEDS, GLUPREDKIT = "long table", "wide table", "MEDS", "GluPredKit"

#: The names that each structural column goes by, the most telling first.
_NAMES = {
    "patient": (
        *("patient", "patientid", "subject", "subjectid", "participant", "participantid"),
        *("person", "personid", "usubjid", "subjid", "ptid", "pid", "id"),
    ),
    "time": ("time", "timestamp", "datetime", "ts", "start", "starttime", "date"),
    "variable": ("variable", "code"),
    "value": ("value", "numericvalue"),
    "end": ("end", "endtime"),
    "unit": ("unit", "units"),
    "text": ("textvalue",),
    "stay": (),
}


class LayoutError(Exception):
    """Why a header fits no layout."""


@dataclass(frozen=True)
class Layout:
    """Column numbers. A long table has `variable` and `value`; a wide one has `columns`."""

    format: str
    time: tuple[int, ...]
    patient: int | None = None
    variable: int | None = None
    value: int | None = None
    end: int | None = None
    unit: int | None = None
    text: int | None = None
    stay: int | None = None
    columns: dict[int, str] = field(default_factory=dict)
    insulin: int | None = None

    @property
    def used(self) -> set[int]:
        single = (self.patient, self.variable, self.value, self.end, self.unit, self.text, self.insulin)
        return {*self.time, *self.columns, *(index for index in (*single, self.stay) if index is not None)}


def name_and_unit(label: str) -> tuple[str, str | None]:
    """The two parts of "Glucose (mmol/L)" or "carbs_g"."""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", label.strip()):
        return bracketed[1], bracketed[2]
    for cut in re.finditer(r"[\s_,]+", label[:200]):
        if cut.start() and (unit := known_unit(label[cut.end() :])):
            return label[: cut.start()], unit
    return label, None


def stated_unit(label: str) -> str | None:
    """The unit in a column's name or at the end of a code."""
    if "//" in label:
        return trailing_unit(label)
    return name_and_unit(label)[1] or trailing_unit(label)


def variables_named(label: str, variables: Sequence[Variable]) -> list[Variable]:
    """The variables that a column's name or a code stands for."""
    mapped = [each for each in variables if any(names_source(label, source) for source in each.sources)]
    spellings = {plain_name(label), plain_name(name_and_unit(label)[0])}
    return mapped or [
        variable
        for variable in variables
        if not variable.sources
        and spellings & {plain_name(name) for name in (variable.name, *variable.aliases)}
    ]


class Columns:
    """Finds layouts under one set of settings."""

    def __init__(self, settings: CohortSettings) -> None:
        self._settings = settings
        self._variables = settings.all_variables()
        self._declared = {
            "patient": settings.patient_column,
            "time": settings.time_column[-1] if settings.time_column else None,
            "variable": settings.variable_column,
            "value": settings.value_column,
            "end": settings.end_column,
            "stay": settings.stay_column,
        }

    def score(self, header: Sequence[str]) -> int:
        """How many of a row's cells name something known."""
        names = [cell for cell in header[:500] if cell.strip() and not cell.strip()[:4].isdigit()]
        structural = sum(bool(self.candidates(names, part)) for part in _NAMES)
        return structural + len(
            {each.name for name in names for each in variables_named(name, self._variables)}
        )

    def _find(self, header: Sequence[str], part: str) -> int | None:
        """The column that plays `part`, such as "patient"."""
        found = self.candidates(header, part)
        if len(found) > 1:
            raise LayoutError(f"two columns are called {printable(header[found[0]])}. Rename one of them")
        return found[0] if found else None

    def candidates(self, header: Sequence[str], part: str) -> list[int]:
        """The columns that could play `part`."""
        if declared := self._declared.get(part):
            return [index for index, name in enumerate(header) if names_source(name, declared)]
        plain = [plain_name(name_and_unit(name)[0]) for name in header]
        best = next((name for name in _NAMES[part] if name in plain), None)
        return [index for index, name in enumerate(plain) if name == best]

    def layout(self, header: Sequence[str]) -> Layout:
        """Raises LayoutError, with the cause."""
        found = {part: self._find(header, part) for part in _NAMES}
        for part, declared in self._declared.items():
            if declared and found[part] is None and part not in ("end", "stay"):
                raise LayoutError(f"there is no column {printable(declared)}, which {part}_column names")
        time = self._time(header, found.pop("time"))
        if self._settings.patient_from:
            found["patient"] = None
        if found["variable"] is not None and found["value"] is not None:
            is_meds = plain_name(header[found["value"]]) == "numericvalue"
            return Layout(MEDS if is_meds else LONG, time, **found)  # type: ignore[arg-type]
        if {"subject_id", "code"} <= set(header):  # MEDS may leave out its column of values.
            return Layout(MEDS, time, found["patient"], found["variable"], text=found["text"], stay=found["stay"])

        columns = self._wide_columns(header, {*time, found["patient"]})
        plain = [plain_name(name) for name in header]
        insulin = plain.index("insulin") if "insulin" in plain else None
        glupredkit = (
            self._settings.preset == "diabetes"
            and [plain[index] for index in time] == ["date"]
            and "cgm" in plain
            and not {"carbs", "bolus", "insulin"}.isdisjoint(plain)
        )
        if glupredkit:
            insulin = None if insulin in columns else insulin
            return Layout(GLUPREDKIT, time, found["patient"], columns=columns, insulin=insulin)
        return Layout(WIDE, time, found["patient"], unit=found["unit"], stay=found["stay"], columns=columns)

    def _time(self, header: Sequence[str], time: int | None) -> tuple[int, ...]:
        """One column, or those of the date and of the time of day."""
        if time is None:
            raise LayoutError("no column is known to hold the time")
        declared = self._settings.time_column
        if len(declared) == 1:
            return (time,)
        name = declared[0] if declared else "date"
        dates = [index for index, cell in enumerate(header) if names_source(cell, name) and index != time]
        if declared and not dates:
            raise LayoutError(f"there is no column {printable(name)}, which time_column names")
        return (*dates[:1], time)

    def _wide_columns(self, header: Sequence[str], taken: set[int | None]) -> dict[int, str]:
        columns: dict[int, str] = {}
        for index, label in enumerate(header):
            named = [] if index in taken or not label else variables_named(label, self._variables)
            if len(named) > 1:
                raise LayoutError(
                    f"{printable(label)} is the source of {listed(each.name for each in named)}"
                )
            for variable in named:
                rivals = [header[other] for other, name in columns.items() if name == variable.name]
                if label in rivals or (rivals and not variable.sources):
                    raise LayoutError(
                        f"both {listed(rivals)} and {printable(label)} could be {variable.name}. "
                        f"Rename one, or choose with variables.{variable.name}.source"
                    )
                columns[index] = variable.name
        if not columns:
            raise LayoutError("no column is known to hold a variable")
        return columns
