"""A state with all its constants, which gives any patient the same columns."""

import json
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.step_table import Cohort
from orderlib.errors import InputError, OrderWarning
from orderlib.files import whole_file
from orderlib.loaded import LoadedCohort
from orderlib.phrases import counted, joined, listed, printable
from orderlib.regression.adjustments import ADJUSTMENTS, Adjustment
from orderlib.saved import Saved
from orderlib.state.recorded import Recorded
from orderlib.state.summaries import DEFINITIONS, FORMULAS, OF_A_STATE

STATE_FILE = "state.json"
Column = tuple[str, str, np.ndarray]  #: its name, its formula and its values


class StateVariable(Saved):
    name: str
    role: Literal["state", "action", "context"]
    #: The longest lag that is kept, counted from the next state; 0 if the variable is dropped.
    lag: int = Field(ge=0, le=200)
    fill: float  #: what a hole holds
    marked: bool = False  #: whether it had holes in training, so that each of its columns has its own mark
    lasting: Literal["static", "carried"] | None = None
    labels: tuple[str, ...] | None = None  #: of a category
    shift: int = 0  #: steps by which the user moved it
    constants: dict[str, float] = Field(default={})  #: of its summaries

    @property
    def back(self) -> range:
        """The steps before the present one that have a column. The present action is yet to be chosen."""
        return range(int(self.role == "action" and not self.lasting), self.lag)


class StateSummary(Saved):
    adjustment: Adjustment
    variable: str | None = None


class State(Saved):
    """The variables, lags and adjustments that an outcome needs. `select_state` makes one."""

    format_version: Literal[1]
    outcome: tuple[str, ...]
    step: str | None  #: the length of a step; None if the data were arrays or a frame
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
        """The state at each step of any patients.

        Args:
            states, actions: As for `select_state`: arrays, the columns of `data`, or a cohort.
            data: `context`, `data`, `patient` and `time`, as for `select_state`.

        Returns:
            An array (T_j, columns) for each patient. Row t is the state in which A(t) is chosen.

        Raises:
            InputError: The data lack a variable, or have another step or timing.
        """
        if not isinstance(states, LoadedCohort):
            shift = {each.name: each.shift for each in self.variables if each.shift and self.step is None}
            recorded, late = Recorded.of_arrays(states, actions, **{"shift": shift or None} | data), False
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
        if self.step not in (None, settings.step):
            raise InputError(
                f"The state counts steps of {self.step}, and these data have step = {settings.step!r}. Read "
                f"them with step = {self.step!r}."
            )
        shifts = {each.name: each.shift for each in settings.all_variables()}
        for each in self.variables:
            if self.step and shifts.get(each.name, each.shift) != each.shift:
                raise InputError(
                    "The state has another timing than these data: it was selected with shift = "
                    f"{each.shift} for {each.name}. Read them with that shift."
                )
        if early := [name for name in cohort.early_actions if name in self.lags and name not in self.moved]:
            raise InputError(
                "The state has another timing than these data: here a step holds readings taken after its "
                f"{joined(early)}, "
                "which the state would leak. Select a state on data like these."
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
                f"{listed(recorded.columns, 40)}. Add the column, with holes where it is unknown."
            )
        timeline = recorded.timeline(())
        if absent := [name for name in self.given if not timeline.has(name)]:
            raise InputError(
                f"The state is given the {absent[0]}, so it needs the steps' times. Pass a cohort, or a "
                "frame with time=."
            )
        return np.column_stack([values for _, _, values in self._columns(recorded)]).astype(np.float32)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, which holds no patient's rows."""
        with whole_file(Path(path)) as partial:
            partial.write_bytes(self.as_json())

    def as_json(self) -> bytes:
        return (self.model_dump_json(indent=1) + "\n").encode()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "State":
        """Open a state.json, or the one in a run's folder."""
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
                    f"{file} has format {saved['format_version']}, and this version reads 1. Upgrade "
                    "mdp-order."
                )
            return cls.model_validate(saved)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}. Name a saved state.") from None
        except ValidationError as error:
            fault = error.errors()[0]
            place = printable(".".join(map(str, fault["loc"]))) or "the whole file"
            raise InputError(f"{file} is damaged, or is no state ({place}: {fault['msg']}). {cure}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{file} is damaged: it is not valid JSON ({error}). {cure}") from None

    def __repr__(self) -> str:
        kept = (
            joined(f"{name} to lag {lag}" for name, lag in self.lags.items() if lag)
            if any(self.lags.values())
            else "context"
        )
        given = f", given {joined(self.given)}" if self.given else ""
        return f"State for {listed(self.outcome)}: {kept}{given}; {counted(len(self.columns), 'column')}"

    __str__ = __repr__

    def _words(self, name: str | None) -> dict[str, str]:
        """A variable's name, and the word of its own that stands for it in a constant's name."""
        number = next((i for i, each in enumerate(self.variables) if each.name == name), 0)
        word = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in name or "")
        return {"name": name or "", "word": f"{word}_{number}"}

    def _blank(self) -> Recorded:
        """One step of which nothing is known."""
        columns, nothing = {each.name: np.full(1, np.nan) for each in self.variables}, np.full(1, np.nan)
        return Recorded(
            columns, (), (), (), (1,), (0,), np.ones(1, bool), clock=np.full((1, 2), np.nan), spacing=nothing
        )

    def _columns(self, recorded: Recorded) -> Iterator[Column]:
        kept = [each for each in self.variables if each.back]
        values = {each.name: _recoded(each, recorded) for each in kept}
        recorded = replace(recorded, columns=values)
        timeline = recorded.timeline(
            tuple(each.name for each in kept if each.role == "state" and not each.lasting)
        )
        marks: list[Column] = []
        unmarked: dict[int, list[Column]] = {}
        for each in kept:
            latest, age = (
                recorded.latest(values[each.name], each.role == "action")
                if each.lasting
                else (values[each.name], None)
            )
            for back in each.back:
                column = latest if each.lasting else timeline.lag(latest, back)
                when, text = f"[t-{back}]" if back else "[t]", f"value({each.name!r})"
                text = f"lag({text}, {back})" if back else text
                yield (
                    each.name + when,
                    f"fill({text}, fill_{self._words(each.name)['word']})",
                    np.where(np.isnan(column), each.fill, column),
                )
                mark = f"{each.name} missing{when}", f"missing({text})", np.isnan(column)
                (marks if each.marked else unmarked.setdefault(back, [])).append(mark)
            if each.lasting == "carried":
                yield (
                    f"age of {each.name}[t]",
                    f"fill(value({'age of ' + each.name!r}), 0)",
                    np.nan_to_num(np.asarray(age)),
                )
        yield from marks
        for back, shared in sorted(unmarked.items()):
            name = f"others missing[t-{back}]" if back else "others missing[t]"
            yield (
                name,
                " + ".join(text for _, text, _ in shared),
                np.sum([mark for _, _, mark in shared], axis=0),
            )
        constants = {each.name: each.constants for each in kept}
        for summary in self.summaries:
            name, words = summary.variable or "", self._words(summary.variable)
            for formula in FORMULAS[summary.adjustment]:
                column = formula.compute(values.get(name, recorded.start), constants.get(name, {}), timeline)
                yield formula.name.format(**words), formula.text.format(**words), np.nan_to_num(column)


def _recoded(variable: StateVariable, recorded: Recorded) -> np.ndarray:
    """A category's values in the state's own codes. One that it has not seen is a hole."""
    values, labels = recorded.columns[variable.name], recorded.labels.get(variable.name)
    known = ~np.isnan(values)
    if variable.labels is None:
        if labels and known.any():
            raise InputError(
                f"{variable.name} holds labels in these data, and numbers in the state's. Convert it to "
                "numbers."
            )
        return values
    present, index = np.unique(values[known], return_inverse=True)
    words = [labels[int(value)] if labels else f"{value:.15g}" for value in present]
    codes = np.array([variable.labels.index(word) if word in variable.labels else np.nan for word in words])
    found = np.full(len(values), np.nan)
    found[known] = codes[index]
    if unseen := [word for word in words if word not in variable.labels]:
        count = counted(int(np.sum(known & np.isnan(found))), "step")
        text = f"The state has not seen {listed(unseen)} in {variable.name}, so that is a hole in {count}."
        warnings.warn(text, OrderWarning, stacklevel=5)
    return found
