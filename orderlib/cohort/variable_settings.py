"""The settings of one entry of `[variables]`, and how they change a variable."""

from dataclasses import replace
from typing import Literal, Self

from pydantic import Field, model_validator

from orderlib.cohort.table_settings import Names, SourceSettings
from orderlib.cohort.variables import AUTO_UNIT, GLUCOSE, Aggregation, Empty, Role, Variable, known_unit
from orderlib.panel.shifts import MOST_SHIFT


class VariableSettings(SourceSettings):
    """One entry of `[variables]`. What is left out comes from the preset, or else from `Variable`."""

    role: Role | None = Field(
        default=None,
        description='The variable\'s part in the estimate. The default is `"state"`, and `"unused"` keeps '
        "it in the table only.",
    )
    aggregation: Aggregation | None = Field(
        default=None,
        description='How the entries of one [step](steps.md#steps) are combined. The default is `"mean"`.',
    )
    empty: Empty | None = Field(
        default=None,
        description="What a step without entries holds, or a rate before its first entry. The default is "
        '`"zero"` for a sum or a count, and otherwise `"unknown"`. `"diary"` is zero, but '
        "unknown for a patient who has no entry at all.",
    )
    levels: tuple[float, ...] | None = Field(
        default=None,
        description="The upper ends of an action's levels: `[0, 4]` gives 0, (0, 4] and above 4. Without "
        "levels, or with `[]`, the action is a number.",
    )
    range: tuple[float, float] | None = Field(
        default=None,
        description="The lowest and the highest valid value. Values outside are dropped and counted.",
    )
    category: bool | None = Field(
        default=None,
        description="Set `true` for [words or codes without order](steps.md#categories), or `false` to "
        "refuse words. By default the cells decide.",
    )
    end_source: Names = Field(
        default=(), description="The codes that end the [infusion](steps.md#infusions) which `source` starts."
    )
    waves: Names = Field(
        default=(),
        description="The variable's column at each [wave](steps.md#visits), in a table with one row per "
        'person. `""` marks a wave without one. `*` takes all columns that match, if the '
        "numbers in their names rise.",
    )
    overlap: Literal["add", "replace"] | None = Field(
        default=None,
        description="Whether overlapping rates add up, or the later one replaces the earlier. The default "
        'is `"add"`, except for basal.',
    )
    carry: bool = Field(
        default=False,
        description="[Carry the last value forward](steps.md#holes) as context, together with its age.",
    )
    shift: int = Field(
        default=0,
        ge=-MOST_SHIFT,
        le=MOST_SHIFT,
        strict=True,
        description="Move an [action](steps.md#an-action-in-the-wrong-row) later by this many steps. On a "
        "state, 1 declares [an outcome that is written in its action's "
        "row](steps.md#an-outcome-in-its-actions-row).",
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.levels and list(self.levels) != sorted(set(self.levels)):
            raise ValueError("levels must rise, such as [0, 4, 8, 12]")
        if self.waves and self.source:
            raise ValueError("give source or waves, not both")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [lowest, highest]")
        if self.category and self.aggregation not in (None, "last"):
            raise ValueError(f"a category has no {self.aggregation}; remove aggregation")
        if self.category and self._for_numbers:
            raise ValueError(f"{self._for_numbers[0]} is for numbers, and a category has none; remove it")
        return self

    @property
    def _for_numbers(self) -> list[str]:
        return [key for key in ("scale", "levels", "range", "words") if getattr(self, key)]

    def applied_to(self, base: Variable) -> Variable:
        """The variable with these settings in place of its own."""
        keys = {"role", "aggregation", "empty", "scale", "levels", "range", "category", "carry", "shift"}
        changes = self.model_dump(include=keys, exclude_none=True)
        if self.category:
            base = Variable(base.name, base.role, "last", aliases=base.aliases)
        elif self._for_numbers or self.unit or self.empty not in (None, "unknown"):
            changes["category"] = False
        if self.aggregation not in (None, base.aggregation) and self.empty is None:
            changes["empty"] = "zero" if self.aggregation in ("sum", "count") else "unknown"
        if base.aggregation == "rate" and self.aggregation == "sum":
            amount = base.unit.removesuffix("/h")
            base = replace(base, unit=amount, conversions={amount: 1.0})
        words = {word.strip().lower(): number for word, number in self.words.items()}
        variable = replace(base, sources=self.source, words=base.words | words, **changes)
        variable = replace(
            variable, end_sources=self.end_source, waves=self.waves, overlap=self.overlap or variable.overlap
        )
        if self.end_source and variable.aggregation not in ("rate", "sum"):
            raise ValueError(f'variables.{base.name} has an end_source, so it needs aggregation = "rate"')
        if self.overlap and variable.aggregation != "rate":
            raise ValueError(f'variables.{base.name} has overlap, so it needs aggregation = "rate"')
        if not variable.is_reading:
            variable = replace(variable, category=False)
        if variable.role != "action":
            if self.levels:
                raise ValueError(f'variables.{base.name} has levels, so it needs role = "action"')
            if self.shift and (variable.role, self.shift) != ("state", 1):
                raise ValueError(
                    f'variables.{base.name} has a shift of {self.shift}, so it needs role = "action"; '
                    "a state takes only shift = 1, for an outcome that is written in its action's row"
                )
            variable = replace(variable, levels=())
        return variable if self.unit is None else _in_unit(variable, self.unit)


def _in_unit(variable: Variable, unit: str) -> Variable:
    if not variable.conversions:
        return replace(variable, unit=unit)
    allowed = [*variable.conversions, *([AUTO_UNIT] if variable.name == GLUCOSE.name else [])]
    declared = known_unit(unit) or unit
    if declared not in allowed:
        raise ValueError(
            f"variables.{variable.name}.unit is {unit!r}; use {' or '.join(allowed)}, "
            f"or give the factor to {variable.unit} as scale"
        )
    return replace(variable, declared_unit=declared)
