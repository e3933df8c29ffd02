"""From a cohort's files, and perhaps a result, to its transitions."""

import math
import warnings
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.settings import CLOCK_CONTEXT
from orderlib.cohort.sources import files_digest, find_sources, read_sources
from orderlib.cohort.step_table import Cohort, Trajectories
from orderlib.cohort.variables import names_source
from orderlib.errors import InputError, OrderWarning
from orderlib.export.ends import find_ends
from orderlib.export.given import NOTATION, with_given
from orderlib.export.rewards import Reward, check_glucose, column_reward, glucose_reward
from orderlib.export.state import State, patient_of, window, with_lasting
from orderlib.export.stored import Stored, stored_settings
from orderlib.export.transitions import (
    FAR_END,
    NO_ACTION,
    NO_REWARD,
    Transitions,
    build_transitions,
    with_labels,
)
from orderlib.phrases import counted, listed, printable
from orderlib.saved import load_result
from orderlib.settings import Settings, find_config, load_settings

_CURES = {
    NO_ACTION: ' If no entry means that nothing was given, set empty = "zero" for the action.',
    NO_REWARD: ' A variable that the reward reads has a hole there. If no entry means 0, set empty = "zero".',
    FAR_END: ' Those records time out. To let an end come later, set terminal_within = "24h" or the like.',
}


def export_transitions(
    path: Path | str,
    order: int | None = None,
    out: Path | str | None = None,
    *,
    result: Path | str | None = None,
    reward: Reward | str | None = None,
    config: Path | str | None = None,
    holes: Literal["mark", "drop"] | None = None,
    terminal: str | None = None,
    terminal_reward: float | None = None,
) -> Transitions:
    """The transitions of the cohort at `path`, also saved to the .npz file `out` if one is named.

    Args:
        order: The steps in a state. With `result`, it overrides the steps and keeps the adjustments.
        result: The folder of a run. The state is then the one that it recommends, read with its settings.
        reward: A column of the data, or `reward(state, action, next_state)`, which gets three mappings from
            a variable's name to its values in all transitions. The default is `glucose_reward`.
        config: A settings file, as for a run. With `result`, it adds to the result's settings.
        holes: "mark" keeps a step with a hole and flags the hole; "drop" makes the step a gap. The default
            is "mark" with `result`, and else "drop".
        terminal: The variable or column that marks a true end, in place of the setting of that name.
        terminal_reward: Added to the reward of each transition into a true end.
    """
    _check_arguments(order, out, result, holes, terminal_reward)
    path, config = Path(path), Path(config) if config else None
    stored, notes = None, list[str]()
    if result is None:
        settings = load_settings(config or find_config(path))
    else:
        stored = load_result(Stored, Path(result))
        settings = stored_settings(stored, Path(result), path, config)
        if order is None:
            order, notes = stored.steps()
    steps, terminal = int(order or 0), terminal or settings.terminal
    column = reward if isinstance(reward, str) else None
    if terminal is None and terminal_reward is not None:
        raise InputError("A terminal reward needs true ends. Name their variable with --terminal.")
    settings, added = _with_columns(settings, {"reward": column, "terminal": terminal})

    sources = find_sources(path, settings)
    parts = list(read_sources(sources, settings))
    cohort = build_cohort(parts, settings).with_nights()
    summary, used = cohort.summary, [each for each in cohort.summary.variables if each.used]
    read = {name for part in parts if part.format for name in part.table["variable"].unique()}
    _check_columns(cohort, {use: name for use, name in added.items() if name not in read}, column)
    if stored:
        notes += stored.differences(summary, files_digest(each.digest() for each in sources))

    mark = (holes or ("mark" if stored else "drop")) == "mark"
    carry = [each.name for each in used if each.carry]
    static = [each.name for each in used if each.static and not each.carry and (stored or mark)]
    series = with_lasting(cohort.trajectories(settings), carry, static)
    table = cohort.table.filter(pl.col("patient").is_in(series.ids))
    if reward is None:
        check_glucose(summary, series)
    state = window(series, steps, mark_holes=mark, past_context=bool(stored), categories=cohort.labels)
    if stored and stored.given:
        panel = cohort.panel(settings, keep_wild=True)
        state = with_given(state, series, panel, stored.given, _next_clock(table, settings))
        if "spacing" in stored.given:
            notes.append(
                "The estimate also knew the time until the next visit, which a policy cannot. "
                "The state holds the time since the last one, so older steps may still tell something."
            )

    transitions = build_transitions(
        series,
        summary,
        steps,
        column_reward(reward) if isinstance(reward, str) else reward or glucose_reward,
        state=state,
        spare={each.name: table[each.name].cast(pl.Float64).to_numpy() for each in summary.variables},
        ends=find_ends(parts, table, cohort.stays, settings, terminal, column) if terminal else (),
        terminal_reward=terminal_reward or 0.0,
    )
    labels = {name: words for name, words in cohort.labels.items() if name in cohort.columns}
    transitions = with_labels(transitions, labels)
    if cohort.stays:
        stays, persons = transitions.episode_patients, cohort.stays.persons
        owners = tuple(persons[stay] for stay in stays)
        transitions = replace(transitions, episode_patients=owners, episode_stays=stays)

    dropped = summary.usable_steps - int(state.usable.sum())
    notes += [*summary.warnings, *_hole_warnings(state, series, dropped), *_loss_warnings(transitions)]
    if terminal:
        notes += _end_warnings(transitions, terminal, terminal_reward)
    if stored:
        notes += _context_warnings(series, [*carry, *(f"age of {name}" for name in carry), *static])
    if stored or mark:
        transitions = _described(transitions, state, stored.given if stored else (), dropped)
    for text in notes:
        warnings.warn(text, OrderWarning, stacklevel=2)
    if out is not None:
        transitions.save(Path(out))
    return transitions


def _check_arguments(
    order: object, out: Path | str | None, result: object, holes: object, terminal_reward: object
) -> None:
    if order is None and result is None:
        raise InputError(
            "The export needs a run's folder (--result DIR) or a number of steps (--order K); got None."
        )
    if order is not None and (isinstance(order, bool) or not isinstance(order, Integral) or order < 1):
        raise InputError(f"The order must be a whole number, 1 or more; got {order!r}.")
    if out is not None and (Path(out).suffix.lower() != ".npz" or Path(out).is_dir()):
        raise InputError(f"{out} cannot take the transitions. Name a file that ends in .npz.")
    if holes not in (None, "mark", "drop"):
        raise InputError(f'holes must be "mark" or "drop"; got {holes!r}.')
    if terminal_reward is not None and not (
        isinstance(terminal_reward, Real) and math.fabs(terminal_reward) <= np.finfo(np.float32).max
    ):
        raise InputError(f"The terminal reward must be a finite number; got {terminal_reward!r}.")


def _with_columns(settings: Settings, wanted: dict[str, str | None]) -> tuple[Settings, dict[str, str]]:
    """The settings with an unused variable for each wanted column that they lack, and those columns."""
    known = {each.name for each in settings.all_variables()}
    added = {use: name for use, name in wanted.items() if name is not None and name not in known}
    if not added:
        return settings, added
    variables: dict[str, object] = dict(settings.variables)
    for use, name in added.items():
        variables[name] = {"role": "unused", "aggregation": "sum" if use == "terminal" else "mean"}
        if any(
            names_source(name, code) for code in settings.stay_end
        ):  # Or the discharge alone would take it.
            variables[name] = {"role": "unused", "aggregation": "count", "source": name}
    try:
        return load_settings(None, **dict(settings) | {"variables": variables}), added
    except InputError as error:
        raise InputError(f"The {' or '.join(added)} needs an entry under [variables]: {error}") from None


def _check_columns(cohort: Cohort, absent: dict[str, str], reward: str | None) -> None:
    for use, name in absent.items():
        other = " For a function, write FILE.py:FUNCTION." if use == "reward" else ""
        names = (each.name for each in cohort.summary.variables if each.name not in absent.values())
        raise InputError(
            f"The {use} {printable(name)} is no column or code in the files, and none of the variables "
            f"({listed(names, 40)}). Correct the name.{other}"
        )
    if reward is not None and reward not in cohort.table.columns:
        raise InputError(f"The reward {printable(reward)} has no entry in the files. Name another column.")
    if reward in cohort.labels:
        raise InputError(
            f"The reward {reward} is a category ({listed(cohort.labels[reward])}), and a reward is a number. "
            f"Give each word its number in variables.{reward}.words."
        )


def _next_clock(table: pl.DataFrame, settings: Settings) -> np.ndarray:
    time = (pl.col("time") + settings.step_length).dt
    return table.select(hour=time.hour() + time.minute() / 60, weekday=time.weekday()).to_numpy()


def _described(transitions: Transitions, state: State, given: tuple[str, ...], dropped: int) -> Transitions:
    losses = dict(zip(transitions.loss_names, transitions.loss_counts, strict=True))
    losses |= {"steps with a hole": dropped} if dropped > 0 else {}
    return replace(
        transitions,
        given=given,
        observation_formulas=tuple(each.formula for each in state.features),
        definitions=tuple(state.definitions.items()),
        constant_names=tuple(state.constants),
        constant_values=tuple(state.constants.values()),
        notation=NOTATION,
        loss_names=tuple(losses),
        loss_counts=tuple(losses.values()),
    )


def _hole_warnings(state: State, series: Trajectories, dropped: int) -> list[str]:
    if state.holes:
        counts = listed(f"{name} in {count:,}" for name, count in state.holes.items())
        return [
            f"Of {counted(int(state.usable.sum()), 'step')}, some have holes: {counts}. A hole holds the "
            'cohort\'s mean (in a category, -1), and its column "NAME missing" is 1. '
            "To give a seldom measured variable its latest value and age, run with carry = true. "
            "--holes drop leaves such steps out."
        ]
    if dropped <= 0:
        return []
    text = (
        f"A transition needs every variable, so the export leaves out {counted(dropped, 'step')} with a hole."
    )
    kept = set(patient_of(series)[state.usable].tolist())
    if without := [who for number, who in enumerate(series.ids) if number not in kept]:
        text += f" No step is left of {listed(without)}."
    return [text]


def _loss_warnings(transitions: Transitions) -> list[str]:
    losses = zip(transitions.loss_names, transitions.loss_counts, strict=True)
    return [f"The export leaves out {name}: {count:,}.{_CURES.get(name, '')}" for name, count in losses]


def _end_warnings(transitions: Transitions, terminal: str, terminal_reward: float | None) -> list[str]:
    ended = transitions.terminals == 1
    if not ended.any():
        return [f"{terminal} marks the end of no episode, so terminals is all 0."]
    rewards = transitions.rewards
    if terminal_reward is None and rewards.max() <= 0 and rewards[ended].mean() > rewards.mean():
        return [
            "No reward is above 0 and a true end costs less than a usual step, so a policy gains by ending "
            "early. Give the end its cost with --terminal-reward."
        ]
    return []


def _context_warnings(series: Trajectories, lasting: list[str]) -> list[str]:
    measured = [name for name in series.context_names if name not in (*CLOCK_CONTEXT, *lasting)]
    if not measured:
        return []
    return [
        f"The estimate also knew the next step's {listed(measured)}, which a policy cannot. "
        "The state holds this context up to the present step."
    ]
