"""Select a state on four fifths of the patients, and score it on the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.variables import GLUCOSE
from orderlib.errors import InputError
from orderlib.estimate.search import plain_dependence
from orderlib.estimate.settings import EstimatorSettings
from orderlib.jobs import Runner
from orderlib.panel.build import Panel
from orderlib.panel.roles import carried
from orderlib.phrases import listed
from orderlib.regression.adjustments import Adjustment
from orderlib.regression.folds import patient_folds, sample
from orderlib.settings import Settings
from orderlib.state.frozen import State, StateSummary, StateVariable
from orderlib.state.pruning import PruneJob
from orderlib.state.recorded import Recorded
from orderlib.state.summaries import OF_A_STATE, fit_constants

#: A variable missing in this share of the training steps gets its own missing-value indicator.
_OFTEN_MISSING = 0.01


@dataclass(frozen=True)
class Timing:
    """How the rows of the training data were made."""

    step: str | None = None
    moved: tuple[str, ...] = ()
    shifts: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, cohort: Cohort, settings: CohortSettings) -> "Timing":
        shifts = tuple((each.name, each.shift) for each in settings.all_variables())
        # A carried or static action is part of the state, so its next value would leak the future.
        chosen = {
            each.name for each in cohort.summary.variables if each.used and not (each.carry or each.static)
        }
        return cls(settings.step, tuple(name for name in cohort.early_actions if name in chosen), shifts)


@dataclass(frozen=True, eq=False)
class Selection:
    state: State
    recorded: Recorded  #: the sample of patients that was analysed
    held_out: np.ndarray  #: for each of their rows, whether it took no part in the choice


def select(
    recorded: Recorded, names: tuple[str, ...], settings: EstimatorSettings, timing: Timing, runner: Runner
) -> Selection:
    panel = sample(recorded.panel(), settings.seed)
    kept_back = patient_folds(panel, settings.seed) == 0
    choosing = panel.take(np.flatnonzero(~kept_back))
    allowed = None if settings.given == "auto" else settings.given
    job = PruneJob(plain_dependence(choosing, settings, runner), names, allowed, settings.tolerance)
    (needs,) = runner.run(choosing, [job])
    lags = {
        name: max(needs.lags.get(name, 0), needs.lags.get(f"age of {name}", 0)) for name in recorded.columns
    }
    if not any(lags[name] for name in (*recorded.states, *recorded.context)):
        lags[names[0]] = 1  # Nothing informs the outcome, but a state needs a column.
    return Selection(
        freeze(recorded, names, lags, needs.summaries, timing), *_held_out(recorded, panel, kept_back)
    )


def cohort_outcome(recorded: Recorded, settings: Settings) -> tuple[str, ...]:
    """The setting `outcome`. The diabetes preset's is glucose, where that is a state."""
    is_diabetes = settings.preset == "diabetes" and GLUCOSE.name in recorded.states
    return outcome_names(
        recorded, GLUCOSE.name if settings.outcome is None and is_diabetes else settings.outcome
    )


def outcome_names(recorded: Recorded, outcome: Any) -> tuple[str, ...]:
    """Resolve `outcome`, given by name or position, to names of states. None means every state."""
    states = recorded.states
    chosen = (
        list(outcome)
        if isinstance(outcome, list | tuple | set | np.ndarray)
        else []
        if outcome is None
        else [outcome]
    )
    names = []
    for each in chosen:
        is_position = (
            isinstance(each, int | np.integer)
            and not isinstance(each, bool)
            and -len(states) <= each < len(states)
        )
        if not is_position and not (isinstance(each, str) and each in states):
            raise InputError(
                f"The outcome {each!r} is not a state. Choose from: {listed(states, 40)}; or give a position "
                f"from 0 to {len(states) - 1}."
            )
        names.append(states[each] if is_position else each)
    if names and set(names) <= set(recorded.lasting):
        raise InputError(
            f"The outcome {listed(names)} is carried forward or never changes within a series, so it has no "
            "next value to forecast. Choose from: "
            f"{listed((name for name in states if name not in recorded.lasting), 40)}."
        )
    return tuple(dict.fromkeys(names or (name for name in states if name not in recorded.lasting)))


def freeze(
    recorded: Recorded,
    outcome: tuple[str, ...],
    lags: Mapping[str, int],
    summaries: Sequence[tuple[Adjustment, str | None]],
    timing: Timing,
) -> State:
    """Build the state with these lags and adjustments, and estimate its constants from `recorded`."""
    timeline, variables = recorded.timeline(recorded.states), []
    summarised = {name for adjustment, name in summaries if adjustment in OF_A_STATE}
    roles = {"state": recorded.states, "action": recorded.actions, "context": recorded.context}
    for role, name in ((role, name) for role, names in roles.items() for name in names):
        lasting = None if name not in recorded.lasting else "carried" if name in recorded.carry else "static"
        values = carried(recorded.columns[name], recorded.start)[0] if lasting else recorded.columns[name]
        # A moved action is missing in each series' last row, which no state reads.
        seen = values[(timeline.depth >= 0) & (np.roll(timeline.steps, -1) > 0)]
        known, lag = seen[~np.isnan(seen)], lags.get(name, 0)
        bounded = np.clip(known, *np.quantile(known, [0.001, 0.999])) if len(known) else np.zeros(1)
        variable = {
            "name": name,
            "role": role,
            "lag": min(lag, 1) if lasting else lag,
            "fill": -1.0 if name in recorded.labels else bounded.mean(),
            "marked": len(known) < (1 - _OFTEN_MISSING) * len(seen),
            "lasting": lasting,
            "labels": recorded.labels.get(name),
            "shift": dict(timing.shifts).get(name, 0),
            "constants": fit_constants(values, timeline) if name in summarised else {},
        }
        variables.append(StateVariable.model_validate(variable))
    return State(
        format_version=1,
        outcome=outcome,
        step=timing.step,
        grid=recorded.grid,
        timing="decision",
        moved=timing.moved,
        variables=tuple(variables),
        summaries=tuple(StateSummary(adjustment=adjustment, variable=name) for adjustment, name in summaries),
    )


def stacked_state(
    recorded: Recorded,
    steps: int,
    summaries: Sequence[tuple[Adjustment, str | None]] = (),
    moved: Sequence[str] = (),
) -> State:
    """Build the state that stacks the last `steps` of every state and action, with the present context.

    A `moved` action stands a row before its own step, so it needs one more lag to cover the same steps.
    """
    lags = {name: steps + (name in moved) for name in (*recorded.states, *recorded.actions)}
    lags |= dict.fromkeys(recorded.context, 1)
    return freeze(recorded, recorded.states, lags, summaries, Timing())


def _held_out(recorded: Recorded, panel: Panel, kept_back: np.ndarray) -> tuple[Recorded, np.ndarray]:
    series, number = np.unique(panel.series, return_inverse=True)
    recorded = recorded.of_series(series)
    held_out = np.zeros(len(recorded.start), dtype=bool)
    held_out[np.unique(recorded.start)[number] + panel.elapsed] = kept_back
    return recorded, held_out
