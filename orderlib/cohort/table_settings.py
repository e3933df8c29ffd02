"""The settings for some tables only, and those that say where a variable's values are in a table."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError('name an encoding such as "cp1252" or "shift_jis"') from None
    return name


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float, bool) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def as_sources(value: Any) -> Any:
    several = isinstance(value, list | tuple) and not any(isinstance(each, str | int) for each in value)
    return value if several else [value]


def name_pattern(pattern: str) -> re.Pattern[str]:
    """Compile `file_pattern` into a regular expression. Each part matches as little as it can."""
    parts = {"{patient}": "(?P<patient>[^/]+?)", "{stay}": "(?P<stay>[^/]+?)", "*": "[^/]*?"}
    pieces = re.split(r"(\{patient\}|\{stay\}|\*)", pattern)
    return re.compile("(?:.*/)?" + "".join(parts.get(piece) or re.escape(piece) for piece in pieces), re.I)


def _sound_pattern(pattern: str) -> str:
    others = pattern.replace("{patient}", "", 1).replace("{stay}", "", 1)
    if (
        "{patient}" not in pattern
        or "{" in others
        or re.search(r"[}*][{*]", pattern)
        or others.count("*") > 3
    ):
        raise ValueError(
            'write it like "{patient}_{stay}_*": {patient} once, at most three *, and text between them'
        )
    return pattern


FilePattern = Annotated[str, AfterValidator(_sound_pattern)]
Names = Annotated[tuple[Annotated[str, BeforeValidator(_as_text)], ...], BeforeValidator(_as_list)]
Encoding = Annotated[str, AfterValidator(_known_encoding)]
#: Values by column. `*` stands for any text, and "" for an empty cell.
RowValues = dict[str, Annotated[Names, Field(min_length=1)]]


class SourceSettings(BaseModel):
    """Where in a table a variable's values stand, and how they are written there."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    source: Names = Field(
        default=(),
        description="The variable's columns in a wide table, or its names or codes in a long one. The "
        'default is its own name. `*` matches any text, as in `"LAB//50912//*"`.',
    )
    keep_rows: RowValues = Field(
        default={}, description="Read the variable only from [rows](files.md#select-rows) with these values."
    )
    drop_rows: RowValues = Field(
        default={}, description="Do not read the variable from rows with these values."
    )
    value_column: str | None = Field(
        default=None,
        description="The variable's own column of values in a long table, such as a rate beside the amount.",
    )
    part: int | None = Field(
        default=None,
        ge=1,
        le=100,
        strict=True,
        description="Which part of a cell such as `120/80` to read, counted from 1. In `120/` the second "
        "part is unknown, and a lone number is refused.",
    )
    separator: str = Field(default="/", min_length=1, description="The text between the parts of a cell.")
    end_column: str | None = Field(
        default=None,
        description="The column that says when an entry ends, if it is not the table's. A reading then "
        "[holds until its end](steps.md#visits).",
    )
    duration_column: str | None = Field(
        default=None,
        description="The column that says how long an entry lasts, as `h:mm`, `h:mm:ss` or a number.",
    )
    duration_unit: Literal["ms", "seconds", "minutes", "hours", "days"] | None = Field(
        default=None,
        description="The unit of a duration that is a number. By default it comes from a header such as "
        "`Duration (min)`.",
    )
    unit: str | None = Field(
        default=None,
        description="The unit in the files, where they state none. A variable of your own is also "
        '[converted](steps.md#units) to it. Glucose takes `"mg/dL"`, `"mmol/L"` or `"auto"`, '
        'which judges each patient\'s day by size. Bolus takes `"U"` or `"mU"`, and basal '
        '`"U/h"`, `"mU/h"` or `"U/min"`.',
    )
    scale: float | None = Field(
        default=None,
        gt=0,
        description="A factor on every value, such as 10 for carbs that are counted in portions of 10 g.",
    )
    words: dict[str, float] = Field(
        default={},
        description="Words that stand for numbers, such as `{ mild = 1, severe = 2 }`. Yes, no, true and "
        "false are known already.",
    )

    @model_validator(mode="before")
    @classmethod
    def _source_alone(cls, value: Any) -> Any:
        return {"source": value} if isinstance(value, str | list) else value

    @model_validator(mode="after")
    def _has_effect(self) -> Self:
        if self.end_column and self.duration_column:
            raise ValueError("give end_column or duration_column, not both")
        if self.duration_unit and not self.duration_column:
            raise ValueError("duration_unit needs duration_column")
        if self.separator != "/" and self.part is None:
            raise ValueError("separator needs part, such as part = 1")
        return self


class TableSettings(BaseModel):
    """One entry of `[[tables]]`: which tables it is for, and the settings that differ there."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    file: Names = Field(
        default=(),
        description="The entry applies to files or folders of these names, with or without the suffix.",
    )
    sheet: Names = Field(default=(), description="The entry applies to sheets of these names.")
    header: Names = Field(
        default=(), description="The entry applies to tables that have all of these columns."
    )
    ignore: bool = Field(default=False, description="Skip these tables.")
    variables: dict[str, Annotated[tuple[SourceSettings, ...], BeforeValidator(as_sources)]] = Field(
        default={},
        description="Where each variable stands in these tables. A list reads it from several places.",
    )

    # The rest replace the cohort's settings of the same name.
    patient_column: str | None = None
    patient_from: Literal["file", "folder", "sheet"] | None = None
    time_column: Names = Field(default=(), max_length=2)
    stay_column: str | None = None
    end_column: str | None = None
    variable_column: str | None = None
    value_column: str | None = None
    time_format: str | None = None
    stamps: Literal["start", "end"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Names = ()
    encoding: Encoding | None = None
    keep_rows: RowValues = {}
    drop_rows: RowValues = {}

    @model_validator(mode="after")
    def _names_tables(self) -> Self:
        if not (self.file or self.sheet or self.header):
            raise ValueError("say which tables the entry is for, with file, sheet or header")
        if self.encoding and (self.sheet or self.header):
            raise ValueError("encoding is needed before a header can be read, so choose by file alone")
        if self.ignore and (self.variables or self.overrides):
            raise ValueError("a table with ignore = true is not read; remove its other settings")
        return self

    @property
    def overrides(self) -> dict[str, Any]:
        """The cohort's settings that this entry replaces.

        "" unsets one, as for a wide table among long ones.
        """
        shared = TableSettings.model_fields.keys() - {"file", "sheet", "header", "ignore", "variables"}
        return {name: value or None for name, value in self if (value or value == "") and name in shared}
