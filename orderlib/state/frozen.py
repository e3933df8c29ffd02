"""Defines `State`, which stores all its constants so that it gives any patient the same columns."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.step_table import Cohort
from orderlib.errors import InputError
from orderlib.files import whole_file
from orderlib.loaded import LoadedCohort
from orderlib.panel.shifts import Shift
from orderlib.phrases import counted, joined, listed, printable
from orderlib.regression.adjustments import ADJUSTMENTS, Adjustment
from orderlib.saved import Saved
from orderlib.state.columns import Column, StateSummary, StateVariable, build_columns, words_of
from orderlib.state.recorded import Recorded
from orderlib.state.summaries import DEFINITIONS, OF_A_STATE

__all__ = ["STATE_FILE", "Column", "State", "StateSummary", "StateVariable"]

STATE_FILE = "state.json"
#: The keywords of `transform`. The state has frozen the others, which may be repeated from `select_state`.
_KEYWORDS, _FROZEN = ("context", "data", "patient", "time"), ("categories", "carry", "shift")


class State(Saved):
    """The variables, lags and adjustments that an outcome needs, as `select_state` returns them.

    A state is frozen, with its categories, constants, carried variables and shifts. In the examples, `state`
    and `data` are those of `select_state`'s example.

    Attributes:
        outcome: The states that it was selected to forecast.
        lags: For each state and action, the longest lag that is kept, or 0. S(t) and A(t) are lag 1.
        steps: The longest of those lags.
        given: The adjustments that it includes.
        columns: The names of the columns that `transform` returns.
        formulas, definitions, constants: How to compute each column, in the export's notation.
    """

    format_version: Literal[1]
    outcome: tuple[str, ...]
    step: str | None  #: the length of a step; None if the data were arrays or a frame
    #: The step of a frame with times, in days or in their own unit; 0 if its rows were irregular visits.
    grid: float | None = Field(default=None, ge=0)
    timing: Literal["decision"]
    moved: tuple[str, ...]  #: the actions that are paired with the step before their own
    variables: tuple[StateVariable, ...] = Field(min_length=1)
    summaries: tuple[StateSummary, ...]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        kept = {each.name: each for each in self.variables if each.lag}
        for summary in (each for each in self.summaries if each.adjustment in OF_A_STATE):
            variable = kept.get(summary.variable or "")
            if (
                variable is None
                or not {"low", "high", "mean", "slope", "variance"} <= variable.constants.keys()
            ):
                raise ValueError(f"{summary.adjustment} lacks its variable or its constants")
        if not any(each.back for each in self.variables):
            raise ValueError("it keeps no variable")
        return self

    @property
    def lags(self) -> dict[str, int]:
        """For each state and action, the longest lag that is kept; 0 if it is dropped.

        S(t) and A(t) are lag 1.
        """
        return {each.name: each.lag for each in self.variables if each.role != "context"}

    @property
    def steps(self) -> int:
        return max(each.lag for each in self.variables)

    @property
    def given(self) -> tuple[Adjustment, ...]:
        return tuple(name for name in ADJUSTMENTS if any(each.adjustment == name for each in self.summaries))

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {each.name: each.labels for each in self.variables if each.labels is not None}

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name, _, _ in self._columns(self._blank()))

    @property
    def formulas(self) -> tuple[str, ...]:
        """How to compute each column, in the export's notation."""
        return tuple(formula for _, formula, _ in self._columns(self._blank()))

    @property
    def definitions(self) -> dict[str, str]:
        """What the formulas share."""
        names = dict.fromkeys(
            each.variable for each in self.summaries if each.adjustment in ("level", "dynamics")
        )
        return {
            key.format(**self._words(name)): text.format(**self._words(name))
            for name in names
            for key, text in DEFINITIONS.items()
        }

    @property
    def constants(self) -> dict[str, float]:
        return {
            f"{key}_{self._words(each.name)['word']}": value
            for each in self.variables
            for key, value in ({"fill": each.fill} | each.constants).items()
            if each.back
        }

    def transform(self, states: Any, actions: Any = None, **data: Any) -> list[np.ndarray]:
        """Compute the state at each step of any patients, including new ones.

        A category that the state has not seen counts as missing, with a warning.

        Args:
            states, actions: Arrays, column names of `data`, or a cohort alone, as for `select_state`.
            data: `context`, `data`, `patient` and `time`, as for `select_state`.

        Returns:
            An array (T_j, columns) for each patient. Row t is the state in which A(t) is chosen, so it uses
                neither A(t) nor anything later.

        Raises:
            InputError: The data lack a variable, or have another step or timing.

        Example:
            >>> (rows,) = state.transform([data.states[0, :2]], [data.actions[0, :2]])
            >>> rows.shape == (2, len(state.columns))
            True
        """
        if unknown := [name for name in data if name not in (*_KEYWORDS, *_FROZEN)]:
            raise InputError(f"transform has no argument {unknown[0]}. It takes {joined(_KEYWORDS)}.")
        if isinstance(states, os.PathLike) or isinstance(data.get("data"), LoadedCohort):
            raise InputError("Pass a cohort first and alone: state.transform(read_cohort(path)).")
        if not isinstance(states, LoadedCohort):
            described = {name: data.get(name) for name in _KEYWORDS}
            shift = self._shift(data.get("shift"))
            recorded, late = (
                Recorded.of_arrays(states, actions, shift=shift, grid=self.grid, **described),
                False,
            )
        elif extra := [name for name, value in ({"actions": actions} | data).items() if value is not None]:
            raise InputError(
                f"{extra[0]} has no effect on a cohort, whose settings say what its columns are. "
                "Leave it out."
            )
        else:
            self.check(states.cohort, states.settings)
            recorded, late = (
                Recorded.of_cohort(states.cohort.paired(self.moved), states.settings, True),
                bool(self.moved),
            )
        table = self.observe(recorded)
        if late:
            # An action is chosen before its own step's readings, and a stay's first one before any.
            table = np.roll(table, 1, axis=0)
            table[np.unique(recorded.start)] = np.column_stack(
                [values for _, _, values in self._columns(self._blank())]
            )
        ends = np.cumsum(recorded.lengths)[:-1]
        return [
            rows[shown]
            for rows, shown in zip(np.split(table, ends), np.split(recorded.shown, ends), strict=True)
        ]

    def check(self, cohort: Cohort, settings: CohortSettings) -> None:
        """Refuse a cohort with another step or timing than the state's."""
        if self.step not in (None, settings.step) and (
            settings.counts_steps
            or settings.model_copy(update={"step": self.step}).step_length != settings.step_length
        ):
            raise InputError(
                f"The state counts steps of {self.step}, and these data have step = {settings.step!r}. Read "
                f"them with step = {self.step!r}."
            )
        shifts = {each.name: each.shift for each in settings.all_variables()}
        for each in self.variables:
            if self.step and shifts.get(each.name, each.shift) != each.shift:
                raise InputError(
                    "These data differ in timing from the state, which was selected with "
                    f"shift = {each.shift} for {each.name}. Read them with that shift."
                )
        chosen = {each.name for each in self.variables if each.role == "action" and not each.lasting}
        if early := [name for name in cohort.early_actions if name in chosen and name not in self.moved]:
            raise InputError(
                "These data differ in timing from the state: here a step holds readings taken after its "
                f"{joined(early)}, which would leak into the state. Select a state on data like these."
            )

    def observe(self, recorded: Recorded) -> np.ndarray:
        """(rows, columns) the state once each row's step is complete."""
        lacking = [each.name for each in self.variables if each.back and each.name not in recorded.columns]
        numbered = [
            each.name for each in self.variables if each.role == "state" and each.name.startswith("state ")
        ]
        if lacking := lacking or [name for name in numbered if name not in recorded.columns]:
            raise InputError(
                f"The state needs {listed(lacking)}, which these data lack. They have "
                f"{listed(recorded.columns, 40)}. Add the column, with NaN where it is unknown."
            )
        if numbered and len(recorded.states) > sum(each.role == "state" for each in self.variables):
            raise InputError(
                f"The state was selected on {counted(len(numbered), 'state column')} without names, and "
                f"these data have {len(recorded.states)}. Pass the same columns in the same order."
            )
        timeline = recorded.timeline(())
        if absent := [name for name in self.given if not timeline.has(name)]:
            raise InputError(
                f"The state adjusts for the {absent[0]}, so it needs the steps' times. Pass a cohort, or a "
                "frame with time=."
            )
        return np.column_stack([values for _, _, values in self._columns(recorded)]).astype(np.float32)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON, which holds no patient's rows.

        Args:
            path: The file to write.

        Example:
            >>> state.save("state.json")
        """
        with whole_file(Path(path)) as partial:
            partial.write_bytes(self.as_json())

    def as_json(self) -> bytes:
        return (self.model_dump_json(indent=1) + "\n").encode()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "State":
        """Read a saved state.

        Args:
            path: A state.json, or the output folder of a run.

        Example:
            >>> from orderlib import State
            >>> State.load("state.json").columns == state.columns
            True
        """
        file = Path(path) / STATE_FILE if Path(path).is_dir() else Path(path)
        cure = "Run the cohort again, or restore the file."
        try:
            saved = json.loads(file.read_bytes())
            if (
                isinstance(saved, dict)
                and isinstance(saved.get("format_version"), int)
                and saved["format_version"] > 1
            ):
                raise InputError(
                    f"{file} has format {saved['format_version']}, and this version reads 1. "
                    "Upgrade mdp-order."
                )
            return cls.model_validate(saved)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}. Name a saved state.") from None
        except ValidationError as error:
            fault = error.errors()[0]
            place = printable(".".join(map(str, fault["loc"]))) or "the whole file"
            raise InputError(
                f"{file} is damaged, or is not a state ({place}: {fault['msg']}). {cure}"
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{file} is damaged: it is not valid JSON ({error}). {cure}") from None

    def __repr__(self) -> str:
        def when(back: int) -> str:
            return f"[t-{back}]" if back else "[t]"

        kept = joined(
            printable(each.name, 60) + " to ".join(dict.fromkeys(map(when, (each.back[0], each.back[-1]))))
            for each in self.variables
            if each.back
        )
        given = f", given {joined(self.given)}" if self.given else ""
        return f"State for {listed(self.outcome)}: {kept}{given}; {counted(len(self.columns), 'column')}"

    __str__ = __repr__

    def _shift(self, asked: Shift) -> dict[str, int] | None:
        """Return the shifts that the state was selected with, and refuse a request for others."""
        own = {each.name: each.shift for each in self.variables if each.shift and self.step is None}
        if asked is not None:
            actions = (each.name for each in self.variables if each.role == "action")
            named = asked if isinstance(asked, Mapping) else dict.fromkeys(actions, asked)
            if {str(name): steps for name, steps in named.items() if steps} != own:
                raise InputError(
                    f"shift = {asked!r} differs in timing from the state, which applies its own "
                    f"shift = {own or 0} to these data. Leave shift out."
                )
        return {
            each.name: own[each.name] for each in self.variables if each.back and each.name in own
        } or None

    def _blank(self) -> Recorded:
        """Make a single step in which every value is missing."""
        columns, nothing = {each.name: np.full(1, np.nan) for each in self.variables}, np.full(1, np.nan)
        return Recorded(
            columns, (), (), (), (1,), (0,), np.ones(1, bool), clock=np.full((1, 2), np.nan), spacing=nothing
        )

    def _words(self, name: str | None) -> dict[str, str]:
        return words_of(self.variables, name)

    def _columns(self, recorded: Recorded) -> Iterator[Column]:
        return build_columns(self.variables, self.summaries, recorded)
