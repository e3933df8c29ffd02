"""The settings that say how a cohort's files become a table of steps. Each default is written only here."""

import re
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from orderlib.cohort.lengths import ELAPSED_SECONDS, months_in, parse_duration, time_since, usual_duration
from orderlib.cohort.table_settings import (
    Encoding,
    FilePattern,
    Names,
    RowValues,
    TableSettings,
)
from orderlib.cohort.variable_settings import VariableSettings
from orderlib.cohort.variables import (
    DIABETES,
    LONG_ACTING,
    STAY_END,
    STAY_START,
    YES_AND_NO,
    Variable,
    end_mark,
)
from orderlib.cohort.zones import zone_named

#: Context that is taken from the clock and not from the files.
CLOCK_CONTEXT = ("hour", "weekday")
#: Each `step` that is counted and has no length: a decision point, or a row of a table.
COUNTED_STEPS = ("beep", "row")
_RESERVED_NAMES = ("patient", "time", "action", *CLOCK_CONTEXT)


def variable_key(name: str) -> str:
    """A variable's entry as a TOML key."""
    return f"variables.{name}" if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'variables."{name}"'


def _known_zone(name: str) -> str:
    zone_named(name)
    return name


def _usual_step(text: str) -> str:
    return text if text in COUNTED_STEPS else usual_duration(text)


def _planned_time(value: float | str) -> float | str:
    if isinstance(value, str):
        time_since(value)
    return value


PlannedTime = Annotated[Annotated[float, Field(ge=-1e7, le=1e7)] | str, AfterValidator(_planned_time)]
Duration = Annotated[str, AfterValidator(usual_duration)]
Step = Annotated[str, AfterValidator(_usual_step)]


class CohortSettings(BaseModel):
    """Which files to read, how to read them, and which table to make of them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Literal["diabetes", "none"] = Field(
        default="diabetes",
        description="The variables to start from: those of [the diabetes "
        "preset](steps.md#the-diabetes-preset), or none.",
    )
    variables: dict[str, VariableSettings] = Field(
        default={}, description="The [variables](settings.md#variables) to add or change."
    )
    step: Step = Field(
        default="1h",
        description='The length of a step, such as `"15min"`, `"4h"`, `"1d"`, `"1w"`, `"3mo"` or `"1y"`. '
        'With `"beep"` or `"row"`, [each prompt or row](steps.md#beeps-and-rows) is a step. '
        "The order is counted in steps.",
    )
    planned_visits: tuple[PlannedTime, ...] = Field(
        default=(),
        max_length=1000,
        description='The times at which [visits](steps.md#visits) were planned, such as `["0d", "6mo", '
        '"1y"]`. After the last, there is one every `step`. A plain number is in the unit of '
        "`time_format`.",
    )
    wave_times: tuple[Annotated[float, Field(ge=-1e5, le=1e5)], ...] = Field(
        default=(),
        description="The time of each [wave](steps.md#visits), in the unit of an elapsed `time_format`.",
    )
    overnight: bool = Field(
        default=False,
        description='With `step = "beep"`, let a day\'s first beep follow the last beep of the day before.',
    )
    stay_column: str | None = Field(
        default=None, description="The column that tells one person's [stays](steps.md#stays) apart."
    )
    stay_start: Names = Field(
        default=(), description='The codes of an admission, such as `"ICU_ADMISSION//*"`.'
    )
    stay_end: Names = Field(default=(), description="The codes of a discharge.")
    stay_gap: Duration | None = Field(
        default=None, description='A new stay starts after this long without a measurement, such as `"48h"`.'
    )
    context: Names = Field(
        default=(),
        description='Variables that are conditioned on but not tested for memory: `"hour"`, `"weekday"` '
        "or a variable's name.",
    )
    basal_in_action: bool = Field(
        default=False,
        description="Define the action's levels on the bolus plus the pump's basal insulin. The action is "
        "then unknown where the basal rate is unknown.",
    )
    min_readings: int = Field(
        default=1,
        ge=1,
        description="A measured state is unknown in a step that has fewer readings than this.",
    )
    max_silence: Duration | None = Field(
        default=None,
        description="If set, a diary or a rate is unknown before its first entry, after its last, and in "
        'any longer pause. For T1D-UOM the default is `"48h"`.',
    )
    exclude_patients: Names = Field(
        default=(),
        description="The ids of people or stays to leave out of the estimate. They remain in the table.",
    )

    patient_column: str | None = Field(
        default=None, description="The column of patient ids. By default it is recognised by its name."
    )
    patient_from: Literal["file", "folder", "sheet"] | None = Field(
        default=None,
        description="Take the id from the name of the file, folder or sheet. Without a column of ids, the "
        "default is the file.",
    )
    file_pattern: FilePattern | None = Field(
        default=None,
        description="Where a file's name holds the id and perhaps the stay, such as "
        '`"{patient}_{stay}_*"`. A `/` extends the pattern to folders. A file that does not '
        "match needs a column of ids.",
    )
    time_column: Names = Field(
        default=(),
        max_length=2,
        description='The column of times, or two such as `["Day", "Clock"]`. By default it is recognised '
        'by its name. With `step = "row"`, `""` takes the rows in the file\'s order.',
    )
    end_column: str | None = Field(
        default=None,
        description="The column of end times, for events that last. A long table's is recognised by its "
        "name, and a wide table's must be named here.",
    )
    variable_column: str | None = Field(
        default=None,
        description="A long table's column of variable names or codes. By default it is recognised by its "
        "name.",
    )
    value_column: str | None = Field(
        default=None, description="A long table's column of values. By default it is recognised by its name."
    )
    time_format: str | None = Field(
        default=None,
        description='How times are written, if it is not detected. Give a pattern such as `"%d/%m/%Y '
        '%H:%M"`, or `"unix"`, `"unix-ms"` or `"excel"`. For elapsed time give `"seconds"`, '
        '`"minutes"`, `"hours"`, `"days"`, `"weeks"`, `"months"` or `"years"`; it is shown as '
        'dates from 2001-01-01. `"hours"` also reads `25:10`, `-0:30` and `48:00:15`.',
    )
    stamps: Literal["start", "end"] | None = Field(
        default=None,
        description="Whether a wide table's time marks the start or the end of its interval. The default "
        "is the start, except for GluPredKit.",
    )
    timezone: Annotated[str, AfterValidator(_known_zone)] | None = Field(
        default=None,
        description='The [time zone](files.md#times) of the patients\' clocks, such as `"Europe/London"`.',
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark. By default it is detected."
    )
    missing: Names = Field(
        default=(), description='Further words or codes that mean a missing value, such as `[-999, "ERR"]`.'
    )
    encoding: Encoding | None = Field(
        default=None,
        description='The encoding of text that is neither Unicode nor Western European, such as `"cp1251"`.',
    )
    keep_rows: RowValues = Field(
        default={},
        description="Read only the [rows](files.md#select-rows) with these values, such as `{ status = "
        '"final" }`.',
    )
    drop_rows: RowValues = Field(default={}, description="Leave out the rows with these values.")
    tables: tuple[TableSettings, ...] = Field(
        default=(), description="Settings that apply to [some tables only](settings.md#tables)."
    )
    sheet: Names = Field(
        default=(), description="The sheets of a workbook to read. The default is every visible sheet."
    )
    ignore_files: Names = Field(default=(), description="Files or folders to skip. `*` matches any text.")
    skip_unreadable: bool = Field(
        default=False, description="Report a file that cannot be read, and go on without it."
    )

    @model_validator(mode="before")
    @classmethod
    def _waves_are_steps(cls, given: Any) -> Any:
        entries = given.get("variables") if isinstance(given, dict) and "step" not in given else None
        if isinstance(entries, dict) and any(
            isinstance(each, dict) and each.get("waves") for each in entries.values()
        ):
            return given | {"step": "row"}
        return given

    @model_validator(mode="after")
    def _visits_have_times(self) -> Self:
        has_waves = any(entry.waves for entry in self.variables.values())
        is_elapsed = self.time_format in ELAPSED_SECONDS
        if self.wave_times and not (has_waves and is_elapsed):
            raise ValueError('wave_times needs a variable with waves, and a time_format such as "months"')
        if has_waves and not self.wave_times and self.step != "row":
            raise ValueError('waves need step = "row", or else wave_times and a time_format such as "months"')
        if self.planned_visits and (self.counts_steps or "step" not in self.model_fields_set):
            raise ValueError('planned_visits needs step, the time between any later visits, such as "1y"')
        if not is_elapsed and any(each and not isinstance(each, str) for each in self.planned_visits):
            raise ValueError('write planned_visits with their units, such as ["0d", "6mo", "1y"]')
        if self.wave_times != tuple(sorted(set(self.wave_times))):
            raise ValueError("wave_times must rise, with no time repeated")
        if self.planned_times != tuple(sorted(set(self.planned_times))):
            raise ValueError("planned_visits must rise, with no time repeated")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [*self.variables, *(variable.name for variable in DIABETES if self.preset == "diabetes")]
        derived = {f"{name}_{suffix}" for name in names for suffix in ("readings", "level")}
        for name in self.variables:
            if name in _RESERVED_NAMES or name in derived or not re.fullmatch(r"\w[\w \-./%()]*", name):
                raise ValueError(
                    f"a variable cannot be called {name!r}; give it a plain name of its own, "
                    f"and put {name!r} as its source"
                )
        variables = self.all_variables()
        allowed = [*CLOCK_CONTEXT, *(variable.name for variable in variables if not variable.is_mark)]
        for name in self.context:
            if name not in allowed:
                raise ValueError(f"context names {name!r}; choose from {', '.join(allowed)}")
        if not any(variable.role == "state" for variable in variables):
            raise ValueError('no variable has role = "state"; name one under [variables]')
        if all(variable.carry for variable in variables if variable.role == "state"):
            raise ValueError("every state has carry = true, so none is left to predict; remove it from one")
        if self.basal_in_action and any(
            each.category for each in variables if each.name in ("bolus", "basal")
        ):
            raise ValueError("basal_in_action adds basal to bolus, so neither can be a category")
        if self.basal_in_action and self.preset != "diabetes":
            raise ValueError('basal_in_action needs preset = "diabetes"')
        return self

    @model_validator(mode="after")
    def _tables_name_variables(self) -> Self:
        known = [variable.name for variable in self.all_variables()]
        for name in (name for table in self.tables for name in table.variables if name not in known):
            raise ValueError(
                f"tables names the variable {name!r}; add it under [variables], or choose from "
                + ", ".join(known)
            )
        for variable in self.all_variables():
            is_instant = variable.aggregation == "count" or (variable.holds and variable.conversions)
            if is_instant and self._has_own_end(variable.name):
                raise ValueError(
                    f"{variable.name} is a reading or a count, and has no use for an end; remove its "
                    'end_column or duration_column, or set aggregation = "rate" or "sum"'
                )
        return self

    @model_validator(mode="after")
    def _one_kind_of_series(self) -> Self:
        ways = [key for key in ("stay_column", "stay_start", "stay_gap") if getattr(self, key)]
        ways += ["file_pattern"] if "{stay}" in (self.file_pattern or "") else []
        if len(ways) > 1:
            raise ValueError(f"{ways[0]} and {ways[1]} both say where a stay begins; keep one")
        if self.stay_end and not self.stay_start:
            raise ValueError("stay_end needs stay_start, the codes of an admission")
        if self.stay_gap and not self.counts_steps and parse_duration(self.stay_gap) < 2 * self.step_length:
            raise ValueError(f"stay_gap must be at least two steps of {self.step}")
        if self.overnight and (self.step != "beep" or len(self.time_column) != 2):
            raise ValueError('overnight needs step = "beep" and time_column = ["day", "beep"]')
        if self.counts_steps:
            timed = [f"context = {name!r}" for name in self.context if name in CLOCK_CONTEXT]
            timed += ["max_silence"] if self.max_silence else []
            timed += [
                f"the rate {name}" for name, each in self.variables.items() if each.aggregation == "rate"
            ]
            for what in timed:
                raise ValueError(f'{what} needs steps of some length, and step is "{self.step}"; change one')
        return self

    @property
    def counts_steps(self) -> bool:
        """Whether steps are beeps or rows, and not lengths of time."""
        return self.step in COUNTED_STEPS

    @property
    def step_length(self) -> timedelta:
        """The length of a step. Beeps and rows have none, and are placed an hour apart."""
        return timedelta(hours=1) if self.counts_steps else parse_duration(self.step)

    @property
    def step_months(self) -> int:
        """The months in a step of months or years, and else 0."""
        return 0 if self.counts_steps else months_in(self.step)

    @property
    def planned_times(self) -> tuple[timedelta, ...]:
        unit = timedelta(seconds=ELAPSED_SECONDS.get(self.time_format or "", 0))
        return tuple(
            time_since(each) if isinstance(each, str) else each * unit for each in self.planned_visits
        )

    @property
    def has_uneven_plan(self) -> bool:
        """Whether some planned visits are further apart than others, by more than months differ."""
        gaps = (later - earlier for earlier, later in pairwise(self.planned_times))
        return any(abs(gap / self.step_length - 1) > 0.1 for gap in gaps)

    @property
    def names_stays(self) -> bool:
        """Whether a column or a file's name says which stay a row belongs to."""
        return bool(self.stay_column) or "{stay}" in (self.file_pattern or "")

    @property
    def reading_step(self) -> str:
        """A stand-in step that reads the files the same way. Only whether a date alone is enough matters."""
        if self.counts_steps:
            return self.step
        return "1h" if self.step_length < timedelta(days=1) else "1d"

    @property
    def silence_length(self) -> timedelta | None:
        return parse_duration(self.max_silence) if self.max_silence else None

    @property
    def has_clock(self) -> bool:
        """Whether the times are those of a clock and calendar, and not counted from some start."""
        return not (self.counts_steps or self.has_elapsed_times or self.step_months or self.planned_visits)

    @property
    def has_elapsed_times(self) -> bool:
        """Whether some table's times are counted from a start."""
        formats = {self.time_format, *(table.time_format for table in self.tables)}
        return not formats.isdisjoint(ELAPSED_SECONDS)

    @property
    def drops_rows(self) -> bool:
        """Whether `drop_rows` is set anywhere."""
        return any(key == "drop_rows" for key, _, _ in self.selecting_values)

    @property
    def selecting_values(self) -> list[tuple[str, str, str]]:
        """The setting, column and value of everything that selects rows, wherever it is set."""
        sources = [each for table in self.tables for given in table.variables.values() for each in given]
        places: list[Any] = [self, *self.tables, *self.variables.values(), *sources]
        return [
            (key, column, value)
            for place in places
            for key in ("keep_rows", "drop_rows")
            for column, values in getattr(place, key).items()
            for value in values
        ]

    def may_be_static(self, variable: Variable) -> bool:
        """Whether its values may go without a time."""
        return (
            variable.name in self.variables and variable.role != "action" and variable.aggregation != "rate"
        )

    def _has_own_end(self, name: str) -> bool:
        given = [each for table in self.tables for each in table.variables.get(name, ())]
        given += [self.variables[name]] if name in self.variables else []
        return any(each.end_column or each.duration_column for each in given)

    def sources_in_tables(self, name: str) -> tuple[str, ...]:
        """The columns or codes that `[[tables]]` names for a variable."""
        given = (each for table in self.tables for each in table.variables.get(name, ()))
        return tuple(source for each in given for source in each.source)

    def all_variables(self) -> tuple[Variable, ...]:
        """List the preset's variables as the settings change them, the added ones, and the markers."""
        preset = (*DIABETES, LONG_ACTING) if self.preset == "diabetes" else ()
        variables = {variable.name: variable for variable in preset}
        for written, entry in self.variables.items():
            name = written.lower() if written.lower() in variables else written
            own = Variable(name, words=YES_AND_NO, category=None)
            variables[name] = entry.applied_to(variables.get(name, own))
        for name, each in variables.items():
            # The cohort's column of ends is for its amounts and rates, and for categories such as a ward.
            has_end = self._has_own_end(name) or (each.category and self.end_column)
            if has_end and each.is_reading and each.empty == "unknown":
                variables[name] = replace(each, holds=True)
        for name in variables.keys() & set(self.context):
            variables[name] = replace(variables[name], role="context", levels=())
        if self.basal_in_action and preset:  # The two are one action, and move together.
            variables["basal"] = replace(variables["basal"], shift=variables["bolus"].shift)
        marks = [
            Variable(name, "unused", "count", sources=codes)
            for name, codes in ((STAY_START, self.stay_start), (STAY_END, self.stay_end))
            if codes
        ]
        marks += [
            Variable(end_mark(each.name), "unused", "last", sources=each.end_sources)
            for each in variables.values()
            if each.end_sources
        ]
        return (*variables.values(), *marks)

    def cohort_settings(self) -> dict[str, object]:
        """Return the settings that the cohort depends on, which are its key in the cache."""
        values = self.model_dump(mode="json", include=set(CohortSettings.model_fields))
        return values | {"variables": list(values["variables"].items())}  # Their order is the table's.
