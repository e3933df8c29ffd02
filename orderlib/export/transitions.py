"""From a state at each step to episodes, and the file that holds them."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.step_table import Trajectories
from orderlib.errors import InputError
from orderlib.export.ends import TrueEnd, last_actions
from orderlib.export.rewards import Columns, Reward, Watched, compute_rewards
from orderlib.export.state import State, columns_of, patient_of, window
from orderlib.files import whole_file

FORMAT_VERSION = 1

NO_ACTION = "transitions whose action is unknown"
NO_REWARD = "transitions whose reward is unknown"
AFTER_END = "steps after a true end"
FAR_END = "true ends with no transition just before them"


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """All episodes end to end, in n rows. An episode is a gap-free stretch of one patient."""

    observations: (
        np.ndarray
    )  #: (n, ·) S_{t−k+1}, A_{t−k+1}, …, A_{t−1}, S_t, then context, marks, adjustments
    actions: np.ndarray  #: A_t: (n,) integers if discrete, else (n, d)
    rewards: np.ndarray  #: (n,) the reward that follows A_t; 0 in a row that times out
    terminals: np.ndarray  #: (n,) 1 in the last row before a true end
    timeouts: np.ndarray  #: (n,) 1 in any other episode's last row, which serves only as a next observation
    action_space: Literal["discrete", "continuous"]
    action_size: int
    order: int
    observation_names: tuple[str, ...]
    action_names: tuple[str, ...]
    episode_patients: tuple[str, ...]
    short_steps: int  #: steps left out because their stretch has no more than `order`
    simulated: bool
    labels: tuple[tuple[str, str, str], ...] = ()  #: (variable, code, label) for each value of a category
    given: tuple[str, ...] = ()  #: the adjustments that have columns
    observation_formulas: tuple[str, ...] = ()  #: how to compute each column
    definitions: tuple[tuple[str, str], ...] = ()  #: (name, formula) of what the formulas share
    constant_names: tuple[str, ...] = ()  #: what the formulas take from the whole cohort
    constant_values: tuple[float, ...] = ()
    notation: tuple[str, ...] = ()  #: how to read a formula
    loss_names: tuple[str, ...] = ()  #: what was left out, by cause
    loss_counts: tuple[int, ...] = ()
    episode_stays: tuple[str, ...] = ()  #: each episode's stay, where the cohort is cut into stays

    def __repr__(self) -> str:
        episodes, moves = len(self.episode_patients), int((self.timeouts == 0).sum())
        return (
            f"{moves:,} {'simulated ' if self.simulated else ''}transitions of order "
            f"{self.order}. Episodes: {episodes:,}. Patients: {len(set(self.episode_patients)):,}. "
            f"Steps in stretches too short for this order: {self.short_steps:,}."
        )

    def save(self, path: Path) -> None:
        """Write every field that is not empty, whole or not at all. The file opens without pickle."""
        arrays: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in arrays.items() if not isinstance(value, tuple) or value}
        try:
            with whole_file(path) as partial, partial.open("wb") as file:
                np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None


def build_transitions(
    series: Trajectories,
    cohort: CohortSummary,
    order: int,
    reward: Reward,
    *,
    state: State | None = None,
    spare: Columns | None = None,
    ends: Sequence[TrueEnd] = (),
    terminal_reward: float = 0.0,
) -> Transitions:
    """A stretch of m steps gives m − order + 1 rows: its first order − 1 steps only supply history.

    An unknown action or reward ends an episode too, and the next one keeps its history. `spare` holds
    further columns that the reward may ask for.
    """
    if series.actions is None:
        raise InputError(
            'The cohort has no action that varies, so it has no transitions. Give a variable role = "action".'
        )
    state = state or window(series, order)
    actions, patient = np.concatenate(series.actions), patient_of(series)
    steps, last_step = np.arange(len(patient)), np.full(len(series.ids), len(patient))
    for end in ends:
        last_step[end.patient] = end.step
    usable = state.usable & (steps <= last_step[patient])
    joined = np.r_[usable[:-1] & usable[1:] & (np.diff(patient) == 0), False]
    depth = steps - np.maximum.accumulate(np.where(np.roll(joined, 1), 0, steps))
    observed, known = usable & (depth >= order - 1), ~np.isnan(actions).any(axis=1)
    final = last_actions(list(ends), observed & known, patient)
    if not (observed & joined).any() and not final:
        raise InputError(
            f"A transition of order {order} needs {order + 1} steps without a gap, and the longest stretch "
            f"has {(depth[usable] + 1).max(initial=0)}. Choose a lower order."
        )

    tried = observed & joined & known
    rewards = np.full(len(steps), np.nan)
    rewards[tried] = _rewards(reward, series, steps[tried], spare or {})
    moves, terminal = ~np.isnan(rewards), np.isin(steps, list(final))
    losses = {
        NO_ACTION: int((observed & joined & ~known).sum()),
        NO_REWARD: int((tried & ~moves & ~terminal).sum()),
        AFTER_END: int((state.usable & ~usable).sum()),
        FAR_END: len(ends) - len(final),
    }
    for step, end in final.items():
        paid = end.reward_after(step)
        rewards[step] = (np.nan_to_num(rewards[step]) if paid is None else paid) + terminal_reward
    moves &= ~terminal
    now = np.flatnonzero(moves | np.roll(moves, 1) | terminal)
    if not len(now):
        raise InputError(
            f"No transition is left: the action is unknown in {losses[NO_ACTION]:,} and the reward in "
            f'{losses[NO_REWARD]:,}. If no entry means 0, set empty = "zero" for that variable.'
        )

    lengths = depth[usable & ~joined] + 1
    short = (lengths <= order) & ~terminal[usable & ~joined]
    levels = _count_levels(cohort, series.action_names, actions[usable & known])
    taken = np.nan_to_num(actions[now])  # Unknown only in a row that times out, whose action is not used.
    return Transitions(
        observations=np.column_stack(
            [each.values[now - each.lag].astype(np.float32) for each in state.features]
        ),
        actions=taken[:, 0].astype(np.int64) if levels else taken.astype(np.float32),
        rewards=np.nan_to_num(rewards[now]).astype(np.float32),
        terminals=terminal[now].astype(np.float32),
        timeouts=(~moves & ~terminal)[now].astype(np.float32),
        action_space="discrete" if levels else "continuous",
        action_size=levels or actions.shape[1],
        order=order,
        observation_names=tuple(each.name for each in state.features),
        action_names=series.action_names,
        episode_patients=tuple(series.ids[number] for number in patient[now[~moves[now]]]),
        short_steps=int(lengths[short].sum()),
        simulated=cohort.simulated,
        loss_names=tuple(name for name, count in losses.items() if count),
        loss_counts=tuple(count for count in losses.values() if count),
    )


def _rewards(reward: Reward, series: Trajectories, moves: np.ndarray, spare: Columns) -> np.ndarray:
    columns = columns_of(series)
    actions = {name: columns.pop(name) for name in series.action_names}
    state, after = Watched(columns, moves, spare), Watched(columns, moves + 1, spare)
    return compute_rewards(reward, state, Watched(actions, moves, {}), after)


def _count_levels(cohort: CohortSummary, names: tuple[str, ...], actions: np.ndarray) -> int | None:
    """How many values a discrete action has: one that is cut in levels, or coded 0, 1, 2, … by its owner."""
    if len(names) > 1:
        return None
    cuts = next(variable.levels for variable in cohort.variables if variable.name == names[0])
    if cuts:
        return len(cuts) + 1
    values = np.unique(actions)
    return len(values) if np.array_equal(values, np.arange(len(values))) else None


def with_labels(transitions: Transitions, labels: dict[str, tuple[str, ...]]) -> Transitions:
    """A lone action that is a category is discrete, even if some value occurs in no transition."""
    rows = ((name, str(code), word) for name, words in labels.items() for code, word in enumerate(words))
    transitions = replace(transitions, labels=tuple(rows))
    action, *others = transitions.action_names
    if others or action not in labels:
        return transitions
    codes = transitions.actions.ravel().astype(np.int64)
    return replace(transitions, actions=codes, action_space="discrete", action_size=len(labels[action]))
