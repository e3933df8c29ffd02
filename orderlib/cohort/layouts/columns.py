"""Find the role of each column of a table, from the settings where they say, and otherwise from its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from orderlib.cohort.layouts.feeds import Feed, LayoutError
from orderlib.cohort.layouts.waves import Waves, find_waves
from orderlib.cohort.measures import trailing_unit
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import SourceSettings
from orderlib.cohort.variables import Variable, known_unit, names_source, plain_name
from orderlib.phrases import listed, printable

LONG, WIDE, MEDS, GLUPREDKIT = "long table", "wide table", "MEDS", "GluPredKit"
PATIENTS, WAVES = "patient table", "table of waves"
#: A column so named may hold ids.
PATIENT_HINT = re.compile(r"patient|subj|partic|person|pseudo|stay|mrn|name|(^|[^a-z])id|id$", re.I)

#: The usual names of each structural column, the most specific first.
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
#: MEDS allows further columns, and none of them may take the place of these.
_MEDS_NAMES = {"patient": "subject_id", "time": "time", "variable": "code", "value": "numeric_value"}


@dataclass(frozen=True)
class Layout:
    """The position of each column role. A long table has `variable` and `value`; a wide one has `columns`.

    Without `time`, it is a patient table, or has `waves`, or has its rows in order.
    """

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
    #: What is taken from a wide table's `columns`. One column may feed several variables.
    feeds: tuple[tuple[int, Feed], ...] = ()
    #: The columns that select rows, or hold one variable's own values, ends or durations.
    helpers: tuple[int, ...] = ()
    #: For each of the `columns` that has waves, the column at each wave.
    waves: dict[int, Waves] = field(default_factory=dict)
    #: For a device's export: the patient's id, and the device's usual time formats.
    person: str | None = None
    usual_times: tuple[str, ...] = ()

    @property
    def has_steps(self) -> bool:
        return self.format != PATIENTS

    @property
    def used(self) -> set[int]:
        single = (self.patient, self.variable, self.value, self.end, self.unit, self.text, self.insulin)
        return {
            *self.time,
            *self.columns,
            *self.helpers,
            *(index for columns in self.waves.values() for index in columns if index is not None),
            *(index for index in (*single, self.stay) if index is not None),
        }


def _is_meds(header: Sequence[str]) -> bool:
    """Whether the header is that of MEDS. With `value` and no `numeric_value`, it is a plain long table."""
    return {"subject_id", "time", "code"} <= set(header) and (
        "numeric_value" in header or "value" not in map(plain_name, header)
    )


def name_and_unit(label: str) -> tuple[str, str | None]:
    """Split a label such as "Glucose (mmol/L)" or "carbs_g" into a name and a unit."""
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


def feeds_named(label: str, feeds: Sequence[Feed]) -> list[Feed]:
    """The feeds that a column's name or a code is a source of."""
    named = {id(each) for each in variables_named(label, [feed.variable for feed in feeds])}
    return [feed for feed in feeds if id(feed.variable) in named]


class Columns:
    """Finds layouts under one set of settings. `device` names the export that they describe, if any."""

    def __init__(self, settings: CohortSettings, feeds: Sequence[Feed] = (), device: str = "") -> None:
        self._settings = settings
        self._device = device
        self._feeds = feeds or [Feed(variable, SourceSettings()) for variable in settings.all_variables()]
        self._variables = [feed.variable for feed in self._feeds]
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
        if part == "time" and declared == "":
            return []
        if part in _MEDS_NAMES and _is_meds(header):
            return [index for index, name in enumerate(header) if name == _MEDS_NAMES[part]]
        plain = [plain_name(name_and_unit(name)[0]) for name in header]
        best = next((name for name in _NAMES[part] if name in plain), None)
        return [index for index, name in enumerate(plain) if name == best]

    def layout(self, header: Sequence[str], in_order: bool = False) -> Layout:
        """Find the header's layout, or raise LayoutError. With `in_order`, no time column is needed."""
        if waves := self._wave_layout(header):
            return waves
        # An export's other columns may be called anything, such as id beside _id.
        unused = {part for part in _NAMES if self._device and part != "unit" and not self._declared.get(part)}
        found = {part: None if part in unused else self._find(header, part) for part in _NAMES}
        # Where the files' names are the ids, patient_column is for the tables beside them.
        optional = (
            ("end", "stay", "patient")
            if self._settings.patient_from or self._settings.file_pattern
            else ("end", "stay")
        )
        for part, declared in self._declared.items():
            if declared and found[part] is None and part not in optional:
                raise LayoutError(f"there is no column {printable(declared)}, which {part}_column names")
        column = found.pop("time")
        time = () if in_order and column is None else self._time(header, column)
        if self._settings.patient_from:
            found["patient"] = None
        if self._device:
            patient = found["patient"] if self._settings.patient_column else None
            feeds = self._wide_feeds(header, {*time, patient})
            return Layout(
                self._device,
                time,
                patient,
                unit=found["unit"],
                stay=found["stay"],
                columns=_names(feeds),
                feeds=feeds,
            )
        if found["variable"] is not None and found["value"] is not None:
            is_meds = plain_name(header[found["value"]]) == "numericvalue"
            return Layout(MEDS if is_meds else LONG, time, **found)  # type: ignore[arg-type]
        if {"subject_id", "code"} <= set(header):  # MEDS may leave out its column of values.
            return Layout(
                MEDS, time, found["patient"], found["variable"], text=found["text"], stay=found["stay"]
            )

        feeds = self._wide_feeds(header, {*time, found["patient"]})
        columns = _names(feeds)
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
            return Layout(GLUPREDKIT, time, found["patient"], columns=columns, insulin=insulin, feeds=feeds)
        end = found["end"] if self._settings.end_column else None
        return Layout(
            WIDE,
            time,
            found["patient"],
            end=end,
            unit=found["unit"],
            stay=found["stay"],
            feeds=feeds,
            columns=columns,
        )

    def patient_layout(self, header: Sequence[str]) -> Layout | None:
        """Read the header as that of a patient table: ids and static variables, without times. Else None."""
        if self._device or self.candidates(header, "time"):
            return None
        try:
            patient, stay = self._find(header, "patient"), self._find(header, "stay")
            if patient is None and not self._settings.patient_column and PATIENT_HINT.search(header[0]):
                patient = 0
            found = self._wide_feeds(header, {patient})
        except LayoutError:
            return None
        feeds = tuple((at, feed) for at, feed in found if self._settings.may_be_static(feed.variable))
        if patient is None or not feeds:
            return None
        return Layout(PATIENTS, (), patient, stay=stay, columns=_names(feeds), feeds=feeds)

    def _wave_layout(self, header: Sequence[str]) -> Layout | None:
        """Read the header as that of a table with a column for each wave. None if it has no named waves."""
        if not (waves := find_waves(header, self._feeds, self._settings.wave_times)):
            return None
        patient = None if self._settings.patient_from else self._find(header, "patient")
        if patient is None and (declared := self._settings.patient_column):
            raise LayoutError(f"there is no column {printable(declared)}, which patient_column names")
        homes = {next(at for at in columns if at is not None): feed for feed, columns in waves.items()}
        taken = {patient, *(at for columns in waves.values() for at in columns)}
        fixed = [(at, feed) for at, feed in self._named_feeds(header, taken) if feed not in waves]
        feeds = (*homes.items(), *fixed)
        by_home = {home: waves[feed] for home, feed in homes.items()}
        stay = self._find(header, "stay")
        return Layout(WAVES, (), patient, stay=stay, columns=_names(feeds), feeds=feeds, waves=by_home)

    def _time(self, header: Sequence[str], time: int | None) -> tuple[int, ...]:
        """Find the time column, or the pair of columns for the date and the time of day."""
        if time is None:
            raise LayoutError("no column is known to hold the time")
        declared = self._settings.time_column
        if len(declared) == 1 or (not declared and _is_meds(header) and "numeric_value" in header):
            return (time,)
        name = declared[0] if declared else "date"
        dates = [index for index, cell in enumerate(header) if names_source(cell, name) and index != time]
        if declared and not dates:
            raise LayoutError(f"there is no column {printable(name)}, which time_column names")
        return (*dates[:1], time)

    def _wide_feeds(self, header: Sequence[str], taken: set[int | None]) -> tuple[tuple[int, Feed], ...]:
        found = self._named_feeds(header, taken)
        if not found and not self._device:
            raise LayoutError("no column is known to hold a variable")
        return found

    def _named_feeds(self, header: Sequence[str], taken: set[int | None]) -> tuple[tuple[int, Feed], ...]:
        found: list[tuple[int, Feed]] = []
        for index, label in enumerate(header):
            named = [] if index in taken or not label else feeds_named(label, self._feeds)
            if sum(not feed.shares_column for feed in named) > 1:
                raise LayoutError(
                    f"{printable(label)} is the source of {listed(each.name for each in named)}. Give each "
                    "variable its own column, or its own part or keep_rows"
                )
            for feed in named:
                if feed.entry.value_column:
                    raise LayoutError(
                        f"{feed.name} has a value_column, and the table is wide. Make that its source"
                    )
                rivals = [header[other] for other, each in found if each is feed]
                if label in rivals or (rivals and not feed.variable.sources):
                    raise LayoutError(
                        f"both {listed(rivals)} and {printable(label)} could be {feed.name}. "
                        f"Rename one, or choose with variables.{feed.name}.source"
                    )
                found.append((index, feed))
        return tuple(found)


def _names(feeds: Sequence[tuple[int, Feed]]) -> dict[int, str]:
    return {index: feed.name for index, feed in feeds}
