"""The library's entry points."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from orderlib.analysis.pipeline import CohortRunner, Prepared, analyse_cohort, find_order
from orderlib.analysis.preparation import carried_states, late_actions, outcomes_in_action_rows
from orderlib.analysis.rewarded import logged_decisions
from orderlib.cohort.packed import Packed
from orderlib.cohort.pipeline import load_cohort
from orderlib.decisions.comparison import compare
from orderlib.decisions.logged import Logged, read_rewards
from orderlib.decisions.result import DecisionResult
from orderlib.errors import InputError, OrderWarning
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings, Method, checked
from orderlib.files import absolute
from orderlib.loaded import Config, LoadedCohort, Place, locate
from orderlib.panel.build import build_panel
from orderlib.panel.frames import split_frame
from orderlib.panel.indexes import check_indexes
from orderlib.panel.shifts import Shift
from orderlib.record.pseudonyms import Pseudonyms
from orderlib.record.run import RunRecord
from orderlib.settings import Settings, idle_settings, load_settings, refuse_idle_settings
from orderlib.state.frozen import State
from orderlib.state.recorded import Recorded
from orderlib.state.selection import Timing, cohort_outcome, outcome_names, select

T = TypeVar("T")
#: The arguments that say what the columns of arrays or of a frame are.
_DESCRIBING = ("context", "categories", "carry", "shift", "data", "patient", "time")


def analyse(path: Place, config: Config = None, *, out: Place | None = None, n_jobs: int = 1) -> RunRecord:
    """Do all that `mdp-order run` does, without a server.

    With the setting `pseudonyms`, it uses the workspace's secret, so its pseudonyms match those of the
    commands.

    Args:
        path: A file, a folder or a zip.
        config: A settings file, or a dict of settings. The default is the folder's own file, if it has one.
        out: A folder for the report and the other files.
        n_jobs: The number of threads, or -1 for one per core. The results do not depend on it.

    Returns:
        A `RunRecord`. Each of its `warnings` is also issued as an `OrderWarning`.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.

    Example:
        >>> from orderlib import analyse
        >>> import pandas as pd
        >>> from orderlib.simulate import simulate
        >>> x = simulate("noise", patients=6, steps=100).states[:, :, 0]
        >>> rows = [(j, t, x[j, t]) for j in range(6) for t in range(100)]
        >>> pd.DataFrame(rows, columns=["id", "time", "x"]).to_csv("ward.csv", index=False)
        >>> config = {"preset": "none", "time_format": "hours", "variables": {"x": {}}}
        >>> record = analyse("ward.csv", config | {"max_order": 2, "splits": 1})
        >>> record.counts.patients
        6
    """
    source, settings = locate(path, config)
    source = absolute(source)
    if settings.pseudonyms:
        source = Pseudonyms.load().alias(source, "cohort")
    record = analyse_cohort(source, settings, _runner(n_jobs))
    if out is not None:
        record.save(os.fspath(out))
    return _issued(record, record.warnings)


def read_cohort(path: Place, config: Config = None) -> LoadedCohort:
    """Read a cohort's files into a table of steps, as `mdp-order check` does.

    Args:
        path: A file, a folder or a zip.
        config: A settings file, or a dict of settings. The default is the folder's own file, if it has one.

    Returns:
        A `LoadedCohort`. Each of its `warnings` is also issued as an `OrderWarning`.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.

    Example:
        >>> from orderlib import read_cohort
        >>> import pandas as pd
        >>> from orderlib.simulate import simulate
        >>> x = simulate("noise", patients=6, steps=100).states[:, :, 0]
        >>> rows = [(j, t, x[j, t]) for j in range(6) for t in range(100)]
        >>> pd.DataFrame(rows, columns=["id", "time", "x"]).to_csv("ward.csv", index=False)
        >>> config = {"preset": "none", "time_format": "hours", "variables": {"x": {}}}
        >>> cohort = read_cohort("ward.csv", config)
        >>> len(cohort.table)
        600
    """
    source, settings = locate(path, config)
    loaded = LoadedCohort(load_cohort(source, settings), settings)
    return _issued(loaded, loaded.warnings)


def estimate_order(
    states: Any,
    actions: Any = None,
    method: Method | None = None,
    max_order: int | None = None,
    seed: int | None = None,
    *,
    splits: int | None = None,
    n_jobs: int = 1,
    context: Any = None,
    categories: Any = None,
    carry: Any = None,
    shift: Shift = None,
    data: Any = None,
    patient: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    **settings: Any,
) -> OrderResult:
    """Estimate how many past steps the next state depends on.

    Pass arrays, one data frame of all patients, or a cohort from `read_cohort`. N is the number of patients,
    T of steps and p of state variables. A cohort's settings are the defaults, and already say what its
    columns are, so it takes none of the arguments that describe columns. The manual's page on steps has the
    rules for [arrays and frames](steps.md#arrays-and-data-frames).

    Args:
        states: An array (N, T, p), a list with an array (T_j, p) or a data frame for each patient, or a
            cohort. Pass one series as `[states]`. A NaN is a missing value.
        actions: An array (N, T), a list of arrays (T_j,) or (T_j, d), or None. Row t is the action taken in
            state t.
        method: "debiased", the default, or "plugin" for the paper's formula.
        max_order: The largest order that is considered, K. The default is 6.
        seed: Seeds the patient splits and the random directions.
        splits: How many splits of the patients are pooled. The default is 1, or a cohort's setting.
        n_jobs: The number of threads, or -1 for one per core. The results do not depend on it.
        context: Outside variables to condition on, such as the hour of day, shaped like `states`.
        categories: Variables whose codes have no order, by name or by position among the states. Text columns
            are categories already.
        carry: Seldom measured variables, named likewise, to carry forward as context with their age.
        shift: Steps by which to move the actions later, or a dict of them by name. Use 1 if row t holds the
            action of step t + 1. For a state, `{"NAME": 1}` declares an outcome that is written in the row of
            the action that it follows.
        data: One pandas or polars frame with a row for each patient and step. `states`, `actions` and
            `context` then name its columns.
        patient: The column or index level of `data` that tells patients apart, or a list of them.
        time: The column or index level that orders the rows, so that a skipped step is a gap. Without it,
            rows count as consecutive. Two names are a day and a prompt's number within it.
        settings: Any of the settings `given`, `tolerance`, `tau`, `eta`, `ridge`, `ridge_exponent`, `reach`,
            `directions` and `learner`.

    Returns:
        An `OrderResult`. Each of its `warnings` is also issued as an `OrderWarning`.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.

    Example:
        >>> from orderlib import estimate_order
        >>> from orderlib.simulate import simulate
        >>> data = simulate("model1-p3", patients=6, steps=200)
        >>> result = estimate_order(data.states, data.actions, max_order=3)
        >>> result.sufficient_order
        2
    """
    runner = _runner(n_jobs)
    named = {"method": method, "max_order": max_order, "seed": seed, "splits": splits}
    settings |= {name: value for name, value in named.items() if value is not None}
    if isinstance(states, LoadedCohort):
        described = {"actions": actions, "context": context, "categories": categories, "carry": carry}
        described |= {"shift": shift, "data": data, "patient": patient, "time": time}
        merged = _cohort_settings(states, described, settings)
        result = find_order(Prepared.of(states.cohort, merged), merged, runner)
        result = result.remarked(warnings=states.cohort.wild_warnings)
        return _issued(result, (*idle_settings(merged), *result.warnings))
    if isinstance(states, os.PathLike) or isinstance(data, LoadedCohort):
        raise InputError("Pass a cohort first and alone: estimate_order(read_cohort(path)).")

    chosen = _chosen({"splits": 1} | settings)
    clock = spacing = None
    notes: tuple[str, ...] = ()
    if data is not None:
        patients = split_frame(data, (states, actions, context), patient, time)
        (states, actions, context), clock = patients.roles, patients.clock
        spacing, notes = patients.spacing, patients.notes
    elif patient is not None or time is not None:
        raise InputError("patient and time name columns of data. Pass the frame as data=.")
    panel = build_panel(
        states,
        actions,
        context,
        categories=categories,
        carry=carry,
        clock=clock,
        spacing=spacing,
        shift=shift,
    )
    panel = replace(panel, notes=(*notes, *panel.notes))
    check_indexes(states, actions, context)
    result = estimate(panel, chosen, runner)

    shifts = shift if isinstance(shift, Mapping) else dict.fromkeys(panel.action_names, shift or 0)
    shifts = {str(name): steps for name, steps in shifts.items()}

    def remedy(variable: str) -> str:
        moved = {**shifts, variable: shifts.get(variable, 0) + 1}
        return f"pass shift={ {name: int(steps) for name, steps in moved.items() if steps} }"

    late = late_actions(result.shares.remembered, panel.action_names, remedy)
    outcomes = outcomes_in_action_rows(result.shares, panel, shifts, remedy)
    result = result.remarked(warnings=[*carried_states(panel), *late, *outcomes])
    return _issued(result, (*idle_settings(chosen), *panel.notes, *result.warnings))


def select_state(
    states: Any,
    actions: Any = None,
    outcome: str | int | Sequence[str | int] | None = None,
    *,
    n_jobs: int = 1,
    **options: Any,
) -> State:
    """Find the variables, lags and adjustments that are needed to forecast an outcome.

    A variable is kept if it informs the outcome directly or through other variables. Where a cohort's files
    show readings after an action within its step, the action is paired with the step before. Arrays and
    frames stay as they are, so a table that was averaged beforehand may hold such readings.

    Args:
        states, actions, n_jobs: As for `estimate_order`.
        outcome: One or more states, by name or position. The default is a cohort's setting, or every state.
        options: `context`, `categories`, `carry`, `shift`, `data`, `patient`, `time` and the settings, as for
            `estimate_order`. A list in `given` names the adjustments that may enter.

    Returns:
        A `State`, whose `transform` computes the same columns for any patient.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.

    Example:
        >>> from orderlib import select_state
        >>> from orderlib.simulate import simulate
        >>> data = simulate("model1-p3", patients=6, steps=200)
        >>> state = select_state(data.states, data.actions, outcome=0, max_order=3)
        >>> state.steps
        2
    """
    described = {name: value for name in _DESCRIBING if (value := options.pop(name, None)) is not None}
    if isinstance(states, LoadedCohort):
        settings = _cohort_settings(states, {"actions": actions} | described, options)
        cohort, timing = states.cohort, Timing.of(states.cohort, settings)
        recorded = Recorded.of_cohort(cohort.paired(timing.moved), settings)
        names = cohort_outcome(recorded, settings) if outcome is None else outcome_names(recorded, outcome)
        return select(recorded, names, settings, timing, _runner(n_jobs)).state
    if isinstance(states, os.PathLike):
        raise InputError("Pass a cohort first and alone: select_state(read_cohort(path)).")
    recorded, shift = Recorded.of_arrays(states, actions, **described), described.get("shift", {})
    shifts = shift if isinstance(shift, Mapping) else dict.fromkeys(recorded.actions, shift)
    timing = Timing(shifts=tuple((str(name), int(steps)) for name, steps in shifts.items()))
    return select(recorded, outcome_names(recorded, outcome), _chosen(options), timing, _runner(n_jobs)).state


def compare_decisions(
    states: Any,
    actions: Any = None,
    rewards: Any = None,
    horizon: int | None = None,
    discount: float | None = None,
    *,
    terminals: Any = None,
    state: State | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> DecisionResult:
    """Test whether a treatment rule that sees more steps does better than one that sees fewer.

    The figures hold only if nothing unrecorded drove the clinicians' choices.

    Args:
        states, actions, n_jobs: As for `select_state`. The action must be discrete, with at most 32 values.
            Several actions count as one, by their combinations.
        rewards: An array shaped like `actions`, or a column of `data`. Row t's reward follows row t's action,
            and a NaN is unknown. For a cohort, pass what `export_transitions` takes as `reward`.
        horizon: The number of steps over which a decision's rewards are summed. The default is 3.
        discount: The factor by which each later step's reward is discounted. The default is 0.9.
        terminals: An array shaped like `rewards` that is true at the last action before a true end.
        state: A state from `select_state`, whose rule is scored too.
        options: `context`, `categories`, `carry`, `shift`, `data`, `patient`, `time`, `max_order` and `seed`,
            as for `estimate_order`.

    Returns:
        A `DecisionResult`. Each of its `warnings` is also issued as an `OrderWarning`.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.

    Example:
        >>> import numpy as np
        >>> from orderlib import compare_decisions
        >>> rng = np.random.default_rng(0)
        >>> states, actions = rng.normal(size=(40, 30, 1)), rng.integers(2, size=(40, 30))
        >>> rewards = actions * states[:, :, 0]  # Treatment helps when the present state is high.
        >>> found = compare_decisions(states, actions, rewards, horizon=1, max_order=2)
        >>> found.not_worse
        1
    """
    described = {name: value for name in _DESCRIBING if (value := options.pop(name, None)) is not None}
    if unknown := [name for name in options if name not in ("max_order", "seed")]:
        raise InputError(
            f"compare_decisions has no argument {unknown[0]}. Its settings are max_order and seed."
        )
    if not isinstance(state, State | None):
        raise InputError(f"state must come from select_state or State.load; got a {type(state).__name__}.")
    settings = load_settings(None, horizon=horizon, discount=discount, **options)
    if isinstance(states, os.PathLike):
        raise InputError("Pass a cohort first: compare_decisions(read_cohort(path)).")
    if isinstance(states, LoadedCohort):
        base = _cohort_settings(states, {"actions": actions, "terminals": terminals} | described, {})
        settings = base.model_copy(update=settings.model_dump(exclude_unset=True))
        if settings.terminal:
            raise InputError(
                'True ends are read from the files. Use analyse(path, {"decisions": True, ...}).'
            )
        if not (callable(rewards) or isinstance(rewards, str | None)):
            raise InputError("A cohort's reward is the name of a variable, or a function, as in the export.")
        if state:
            state.check(states.cohort, settings)
        logged = logged_decisions(Packed.total([]), states.cohort, settings, rewards)
    else:
        if state and (own := {each.name: each.shift for each in state.variables if each.shift}):
            described.setdefault("shift", own)
        recorded = Recorded.of_arrays(states, actions, **described)
        paid, ends = read_rewards(states, rewards, terminals, described)
        logged = Logged.of(recorded, paid, ends, settings.horizon, settings.discount, settings.seed)
    result = compare(logged, state, settings, _runner(n_jobs))
    return _issued(result, result.warnings)


def _cohort_settings(loaded: LoadedCohort, described: dict[str, Any], changes: dict[str, Any]) -> Settings:
    if extra := [name for name, value in described.items() if value is not None]:
        raise InputError(
            f"{extra[0]} has no effect on a cohort, whose settings say what its columns are. Leave it "
            "out, and change the settings given to read_cohort."
        )
    chosen = _chosen(loaded.settings.model_dump(include=set(EstimatorSettings.model_fields)) | changes)
    return loaded.settings.model_copy(update=dict(chosen))


def _chosen(values: dict[str, Any]) -> EstimatorSettings:
    chosen = checked(EstimatorSettings, values)
    refuse_idle_settings(chosen)
    return chosen


def _runner(n_jobs: int) -> CohortRunner:
    if not isinstance(n_jobs, int) or n_jobs == 0 or n_jobs < -1:
        raise InputError(
            f"n_jobs = {n_jobs!r} is not allowed. Give a number of threads, or -1 for one per core."
        )
    return CohortRunner((os.cpu_count() or 1) if n_jobs == -1 else n_jobs)


def _issued(value: T, texts: Sequence[str]) -> T:
    for text in texts:
        warnings.warn(text, OrderWarning, stacklevel=3)
    return value
