"""Apply the state that a run fitted (its frozen state) to any data, with that run's variables and codes."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.step_table import Cohort
from orderlib.errors import InputError, OrderWarning
from orderlib.export.pairing import Paired, pair
from orderlib.export.stored import Stored
from orderlib.export.window import Feature, Observations
from orderlib.phrases import counted, listed
from orderlib.settings import Settings
from orderlib.state.frozen import STATE_FILE, State
from orderlib.state.recorded import Recorded


@dataclass(frozen=True)
class Frozen:
    state: State
    fitted_on: CohortSummary

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that have a column in the state."""
        return tuple(each.name for each in self.state.variables if each.back)

    def apply(self, cohort: Cohort, settings: Settings) -> tuple[Paired, Observations]:
        """Pair the cohort's actions as the state was fitted, and compute the state in each row."""
        state = self.state
        state.check(cohort, settings)
        self._check_columns(cohort)
        table = state.observe(Recorded.of_cohort(cohort.paired(state.moved), settings, everyone=True))
        paired = pair(self._as_fitted(cohort), settings, state.moved)
        features = [
            Feature(*each) for each in zip(state.columns, state.formulas, table[paired.rows].T, strict=True)
        ]
        return paired, Observations(features, state.constants, state.definitions)

    def levels(self, actions: tuple[str, ...]) -> int | None:
        """Return how many values the action had in the run, if it is a single discrete action."""
        if len(actions) > 1:
            return None
        if actions[0] in self.state.labels:
            return len(self.state.labels[actions[0]])
        action = next(each for each in self.fitted_on.variables if each.name == actions[0])
        return len(action.levels) + 1 if action.levels else action.codes or None

    def reward_warnings(self, read: Collection[str]) -> list[str]:
        actions = {each.name for each in self.fitted_on.variables if each.role == "action"}
        if not (outside := sorted(set(read) - actions - set(self.state.outcome))):
            return []
        dropped = [name for name in outside if name not in self.variables]
        return [
            f"The reward reads {listed(outside)}, and the state's outcome is {listed(self.state.outcome)}. "
            + (f"It has no column for {listed(dropped)}. " if dropped else "")
            + "So the state may lack what the reward depends on. Run again with these states in outcome."
        ]

    def _check_columns(self, cohort: Cohort) -> None:
        """Refuse data with no value of a needed variable, or only warn if it may have had no entry yet.

        That is assumed if it was often missing in the run, or if the data are one patient's list of events.
        """
        recorded = {each.name for each in self.fitted_on.variables}
        known = {each.name for each in cohort.summary.variables if cohort.table[each.name].count()}
        needed = (each for each in self.state.variables if each.back or each.role == "action")
        empty = [each for each in needed if each.name in recorded - known]
        people = {each.person or each.id for each in cohort.summary.patients}
        is_new = len(people) == 1 and "wide" not in cohort.summary.format
        if lacking := [each.name for each in empty if each.role == "action" or not (each.marked or is_new)]:
            raise InputError(
                f"The export needs {listed(lacking)}, of which these data hold no value. Add the column, or "
                'name its source with --config. If no entry means 0, set empty = "zero".'
            )
        if empty:
            text = (
                f"These data hold no value of {listed(each.name for each in empty)}, which the state needs."
            )
            warnings.warn(f"{text} It is marked as missing.", OrderWarning, stacklevel=4)

    def _as_fitted(self, cohort: Cohort) -> Cohort:
        """The cohort with the run's variables and codes, and with every patient who has a step."""
        then = {each.name: each for each in self.fitted_on.variables}
        variables = tuple(
            then.get(each.name, each.model_copy(update={"used": False})) for each in cohort.summary.variables
        )
        now = {each.name: each for each in cohort.summary.variables}
        for each in (each for each in then.values() if each.used):
            if each.name not in now:
                raise InputError(f"The result has {each.name}, which these data lack. Add the column.")
            for key in ("role", "levels"):
                if getattr(now[each.name], key) != getattr(each, key):
                    raise InputError(
                        f"The settings change the {key} of {each.name}, and the state is frozen. Run the "
                        "cohort with these settings first."
                    )
        columns = {each.name: str(cohort.column_of(each.name)) for each in variables if each.used}
        patients = tuple(
            each.model_copy(update={"included": True, "reason": None})
            if each.usable_steps and each.reason != "in exclude_patients"
            else each
            for each in cohort.summary.patients
        )
        # What the estimate would leave out of these data stays in the export.
        said = tuple(text for text in cohort.summary.warnings if "left out" not in text.lower())
        summary = cohort.summary.model_copy(
            update={"variables": variables, "patients": patients, "warnings": said}
        )
        labels = {name: words for name, words in self.state.labels.items() if name in columns}
        table = cohort.table.with_columns(
            _recoded(columns[name], cohort.labels.get(name), words) for name, words in labels.items()
        )
        actions = tuple(
            each.name
            for each in variables
            if each.used and each.role == "action" and not (each.carry or each.static)
        )
        if actions and (size := self.levels(actions)):
            action = pl.col(column := columns[actions[0]])
            table = table.with_columns(
                pl.when(action.cast(pl.Float64).is_in([float(n) for n in range(size)])).then(action)
            )
            if unseen := cohort.table[column].count() - table[column].count():
                text = f"{actions[0]} has a value that the run has not seen in {counted(unseen, 'step')}."
                warnings.warn(f"{text} The action is unknown there.", OrderWarning, stacklevel=4)
        return replace(cohort, table=table, summary=summary, columns=columns, labels=cohort.labels | labels)


def load_frozen(stored: Stored, place: Path) -> Frozen | None:
    """Load the run's state. Return None if it has none, even if an earlier run left a state.json there."""
    if stored.state is None or stored.cohort is None:
        return None
    return Frozen(State.load((place.parent if place.is_file() else place) / STATE_FILE), stored.cohort)


def _recoded(column: str, labels: tuple[str, ...] | None, frozen: tuple[str, ...]) -> pl.Expr:
    """Recode a category's column to the run's codes. Without `labels`, each number is its own label."""
    if labels is None:
        words = pl.col(column).cast(pl.String).str.strip_suffix(".0")
    else:
        words = (
            pl.col(column)
            .cast(pl.Int64)
            .replace_strict(dict(enumerate(labels)), default=None, return_dtype=pl.String)
        )
    return words.replace_strict(
        {word: float(code) for code, word in enumerate(frozen)}, default=None, return_dtype=pl.Float64
    )
