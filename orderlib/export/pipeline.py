"""Export transitions from a cohort's files, and perhaps a result: read, pair, reward and observe."""

import math
import warnings
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import polars as pl

from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.reading import read_packed
from orderlib.cohort.sources import files_digest, find_sources
from orderlib.destinations import check_folder_of
from orderlib.errors import InputError, OrderWarning
from orderlib.export.columns import check_columns, with_columns
from orderlib.export.decisions import decisions_of
from orderlib.export.evaluation import for_evaluation
from orderlib.export.frozen import load_frozen
from orderlib.export.given import NOTATION, with_given
from orderlib.export.pairing import Paired, pair
from orderlib.export.rewards import Reward, named_reward
from orderlib.export.stored import Stored, stored_settings
from orderlib.export.transitions import Timing, Transitions, count_levels, episode_rows, episodes
from orderlib.export.warnings import (
    context_warnings,
    end_warnings,
    fold_warnings,
    hole_warnings,
    loss_warnings,
    oldest_action_warnings,
    timing_warnings,
)
from orderlib.export.window import Observations, window
from orderlib.loaded import Config, locate
from orderlib.phrases import printable
from orderlib.saved import load_result
from orderlib.settings import is_code


def export_transitions(
    path: Path | str,
    order: int | None = None,
    out: Path | str | None = None,
    *,
    result: Path | str | None = None,
    reward: Reward | str | None = None,
    config: Config = None,
    holes: Literal["mark", "drop"] | None = None,
    terminal: str | None = None,
    terminal_reward: float | None = None,
    timing: Timing = "decision",
) -> Transitions:
    """Build a cohort's transitions for offline reinforcement learning, as `mdp-order export` does.

    Args:
        path: A file, a folder or a zip.
        order: Export this many steps of every variable. With `result`, these steps and the run's adjustments
            replace its selected state.
        out: A .npz file to write.
        result: The output folder of a run. Its selected state is exported, and its settings are used.
        reward: A column of the data, or a function `reward(state, action, next_state)` of three mappings from
            a variable's name to its values in all transitions. The default is the setting `reward`, or else
            the glucose reward.
        config: A settings file, or a dict of settings. With `result`, it adds to the run's settings.
        holes: "mark" keeps a step with a missing value and marks it, and "drop" leaves the step out. The
            default is "mark" with `result`, and otherwise "drop".
        terminal: The variable or column that marks a true end, in place of the setting of that name.
        terminal_reward: A reward to add to each transition into a true end.
        timing: "decision" pairs an action with the state that was complete before it. "same-step" pairs it
            with the state of its own step, which may hold later readings.

    Returns:
        An object whose attributes are [the arrays of the file](export.md#the-file). Doubts about the data are
            issued as an `OrderWarning`.

    Raises:
        InputError: The data or a setting cannot be used. The message says why.

    Example:
        >>> import pandas as pd
        >>> from orderlib import export_transitions
        >>> visits = {"id": "a", "time": range(5), "pain": [7, 5, 6, 3, 2], "dose": [1, 0, 1, 1, 0]}
        >>> pd.DataFrame(visits).to_csv("visits.csv", index=False)
        >>> variables = {"pain": {}, "dose": {"role": "action"}}
        >>> config = {"preset": "none", "time_format": "hours", "variables": variables}
        >>> def relief(state, action, next_state):
        ...     return state["pain"] - next_state["pain"]
        >>> transitions = export_transitions("visits.csv", 2, config=config, reward=relief)
        >>> transitions.observation_names
        ('pain[t-1]', 'dose[t-1]', 'pain[t]')
    """
    _check_arguments(order, out, result, holes, terminal_reward, timing)
    stored, frozen, notes = None, None, list[str]()
    if result is None:
        path, settings = locate(path, config)
    else:
        path, stored = Path(path).expanduser(), load_result(Stored, Path(result))
        settings = stored_settings(stored, Path(result), path, config)
        if order is None and timing == "decision":
            frozen = load_frozen(stored, Path(result))
        if order is None:
            order, notes = (frozen.state.steps, stored.shortfall()) if frozen else stored.steps()
    steps, terminal = max(int(order or 0), 1), terminal or settings.terminal
    if terminal is None and terminal_reward is not None:
        raise InputError("A terminal reward needs true ends. Name their variable with --terminal.")
    if reward is None and stored and is_code(settings.reward):
        raise InputError(
            "A result may not run code, and this one names a function as its reward. If you trust it, pass "
            f"--reward {printable(str(settings.reward))}."
        )
    reward = reward or named_reward(settings.reward)
    settings, added = with_columns(settings, reward if isinstance(reward, str) else None, terminal)

    sources = find_sources(path, settings)
    packed = read_packed(sources, settings)
    cohort = build_cohort(packed, settings)
    check_columns(packed, cohort, added)
    if stored and not frozen:
        notes += stored.differences(cohort.summary, files_digest(each.digest() for each in sources))

    mark = (holes or ("mark" if stored else "drop")) == "mark"
    if frozen:
        paired, observations = frozen.apply(cohort, settings)
        complete = () if mark else frozen.variables
    else:
        paired = pair(
            cohort, settings, None if timing == "decision" else (), static_context=bool(stored) or mark
        )
        series = paired.series
        complete = () if mark else (*series.state_names, *series.action_names, *series.context_names)
    usable, summary = paired.usable(complete), paired.cohort.summary
    decisions = decisions_of(
        packed,
        paired,
        reward,
        terminal=terminal,
        terminal_reward=terminal_reward or 0.0,
        history=1 if frozen and mark else steps,
        complete=complete,
    )
    if frozen:
        levels = frozen.levels(paired.series.action_names)
        notes += frozen.reward_warnings(decisions.read)
    else:
        observations = _stacked(paired, steps, usable, stored, notes)
        notes += oldest_action_warnings(paired, steps, stored.sufficient_order if stored else None)
        values = np.concatenate(paired.recorded.actions or [])[decisions.usable]
        levels = count_levels(summary, cohort.labels, paired.series.action_names, values)

    transitions = episodes(paired.series, observations, decisions, steps, levels, summary.simulated)
    transitions = _labelled(for_evaluation(transitions, paired, episode_rows(decisions)), paired, timing)
    dropped = summary.usable_steps - int(usable.sum())
    notes += [*summary.warnings, *timing_warnings(cohort, paired), *fold_warnings(transitions)]
    notes += [*hole_warnings(observations.holes, paired, usable, dropped), *loss_warnings(transitions)]
    if terminal:
        notes += end_warnings(transitions, terminal, terminal_reward)
    if stored:
        notes += context_warnings(paired)
    if stored or mark:
        given = frozen.state.given if frozen else stored.given if stored else ()
        transitions = _described(transitions, observations, tuple(given), dropped)
    for text in notes:
        warnings.warn(text, OrderWarning, stacklevel=2)
    if out is not None:
        transitions.save(Path(out))
    return transitions


def _check_arguments(
    order: object,
    out: Path | str | None,
    result: object,
    holes: object,
    terminal_reward: object,
    timing: object,
) -> None:
    if order is None and result is None:
        raise InputError(
            "The export needs a run's folder (--result DIR) or a number of steps (--order K); got None."
        )
    if order is not None and (isinstance(order, bool) or not isinstance(order, Integral) or order < 1):
        raise InputError(f"The order must be a whole number, 1 or more; got {order!r}.")
    if out is not None and (Path(out).suffix.lower() != ".npz" or Path(out).is_dir()):
        raise InputError(f"{out} cannot take the transitions. Name a file that ends in .npz.")
    if out is not None:
        check_folder_of(Path(out))
    if holes not in (None, "mark", "drop"):
        raise InputError(f'holes must be "mark" or "drop"; got {holes!r}.')
    if timing not in get_args(Timing):
        raise InputError(f'timing must be "decision" or "same-step"; got {timing!r}.')
    if terminal_reward is not None and not (
        isinstance(terminal_reward, Real) and math.fabs(terminal_reward) <= np.finfo(np.float32).max
    ):
        raise InputError(f"The terminal reward must be a finite number; got {terminal_reward!r}.")


def _stacked(
    paired: Paired, steps: int, usable: np.ndarray, stored: Stored | None, notes: list[str]
) -> Observations:
    """Stack the last steps of every variable, and add a result's adjustments, refitted on these data."""
    cohort, settings = paired.cohort, paired.settings
    found = window(
        paired.recorded,
        steps,
        usable,
        moved=paired.moved,
        past_context=bool(stored),
        categories=cohort.labels,
    )
    if not stored or not stored.given:
        return found
    if "spacing" in stored.given:
        notes.append(
            "The estimate also used the time until the next visit, which a policy cannot know. The state "
            "holds the time since the last visit instead, so older steps may still carry information."
        )
    time = (pl.col("time") + settings.step_length).dt
    clock = paired.table.select(hour=time.hour() + time.minute() / 60, weekday=time.weekday()).to_numpy()
    return with_given(found, paired.series, cohort.panel(settings, keep_wild=True), stored.given, clock)


def _labelled(transitions: Transitions, paired: Paired, timing: Timing) -> Transitions:
    cohort = paired.cohort
    labels = tuple(
        (name, str(code), word)
        for name, words in cohort.labels.items()
        if name in cohort.columns
        for code, word in enumerate(words)
    )
    if cohort.stays:
        stays = transitions.episode_patients
        owners = tuple(cohort.stays.persons[stay] for stay in stays)
        transitions = replace(transitions, episode_patients=owners, episode_stays=stays)
    return replace(transitions, labels=labels, timing=timing, moved_actions=paired.moved)


def _described(
    transitions: Transitions, state: Observations, given: tuple[str, ...], dropped: int
) -> Transitions:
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
