"""Compute each row's action, reward and true end (terminal event). The observations are built elsewhere."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orderlib.cohort.packed import Packed
from orderlib.cohort.step_table import Cohort, Trajectories
from orderlib.decisions.logged import no_action
from orderlib.errors import InputError
from orderlib.export.ends import TrueEnd, find_ends, last_actions
from orderlib.export.pairing import Paired, columns_of, patient_of
from orderlib.export.rewards import (
    Columns,
    Reward,
    Watched,
    check_glucose,
    column_reward,
    compute_rewards,
    glucose_reward,
)
from orderlib.phrases import listed, printable

NO_ACTION = "transitions whose action is unknown"
NO_REWARD = "transitions whose reward is unknown"
AFTER_END = "steps after a true end"
FAR_END = "true ends with no transition just before them"
NO_STATE = "actions with no complete step just before them"


@dataclass(frozen=True, eq=False)
class Decisions:
    """All patients' steps end to end, gaps included. Row t is the decision taken once S(t) is complete."""

    actions: np.ndarray  #: (n, d), NaN where unknown
    rewards: np.ndarray  #: (n,) the reward that follows the action; NaN where the row is no transition
    terminals: np.ndarray  #: (n,) whether the action is the last before a true end
    usable: np.ndarray  #: (n,) whether the step can be part of an episode
    short_steps: int  #: steps in stretches that are too short for a transition
    losses: dict[str, int]  #: what was left out, by cause
    read: frozenset[str]  #: the variables that the reward read, apart from the action


def decisions_of(
    packed: Packed,
    paired: Paired,
    reward: Reward | str | None = None,
    *,
    terminal: str | None = None,
    terminal_reward: float = 0.0,
    history: int = 1,
    complete: Collection[str] = (),
) -> Decisions:
    """The decisions of a cohort that was built from the events `packed`, one for each of `paired.rows`.

    Args:
        reward: A column, a function, or None for the glucose reward.
        terminal: The variable that marks a true end, in place of the setting of that name.
        history: The steps without a gap that a decision needs, its own included.
        complete: The variables in which a hole makes the step a gap.
    """
    if paired.series.actions is None:  # Said first, since no choice of reward would help.
        raise no_action()
    cohort, settings, table = paired.cohort, paired.settings, paired.table
    column = reward if isinstance(reward, str) else None
    if column is not None:
        _check_column(cohort, column)
    if reward is None:
        check_glucose(cohort.summary, paired.series)
    terminal = terminal or settings.terminal
    ends = (
        find_ends(packed, table, cohort.stays, settings, terminal, column, bool(paired.moved))
        if terminal
        else []
    )
    found = decide(
        paired.series,
        column_reward(reward) if isinstance(reward, str) else reward or glucose_reward,
        paired.usable(complete),
        history,
        spare={each.name: table[each.name].cast(float).to_numpy() for each in cohort.summary.variables},
        ends=ends,
        terminal_reward=terminal_reward,
    )
    lost = int(paired.actions_without_state(found.usable).sum())
    return replace(found, losses=found.losses | ({NO_STATE: lost} if lost else {}))


def decide(
    series: Trajectories,
    reward: Reward,
    usable: np.ndarray,
    history: int,
    *,
    spare: Columns | None = None,
    ends: Sequence[TrueEnd] = (),
    terminal_reward: float = 0.0,
) -> Decisions:
    """The decisions of arrays that are paired already. `spare` holds further columns for the reward."""
    if series.actions is None:
        raise no_action()
    actions, patient = np.concatenate(series.actions), patient_of(series)
    steps, last_step = np.arange(len(patient)), np.full(len(series.ids), len(patient))
    for end in ends:
        last_step[end.patient] = end.step
    after_end = usable & (steps > last_step[patient])
    usable = usable & ~after_end
    joined = np.r_[usable[:-1] & usable[1:] & (np.diff(patient) == 0), False]
    depth = steps - np.maximum.accumulate(np.where(np.roll(joined, 1), 0, steps))
    observed, known = usable & (depth >= history - 1), ~np.isnan(actions).any(axis=1)
    final = last_actions(list(ends), observed & known, patient)
    if not (observed & joined).any() and not final:
        raise InputError(
            f"A transition of order {history} needs {history + 1} steps without a gap, and the longest "
            f"stretch has {(depth[usable] + 1).max(initial=0)}."
            + (" Choose a lower order." if history > 1 else "")
        )

    tried, terminal = observed & joined & known, np.isin(steps, list(final))
    columns = columns_of(series)
    taken = Watched({name: columns.pop(name) for name in series.action_names}, steps[tried], {})
    before, after = (Watched(columns, steps[tried] + ahead, spare or {}) for ahead in (0, 1))
    rewards = np.full(len(steps), np.nan)
    rewards[tried] = compute_rewards(reward, before, taken, after)
    losses = {
        NO_ACTION: int((observed & joined & ~known).sum()),
        NO_REWARD: int((tried & np.isnan(rewards) & ~terminal).sum()),
        AFTER_END: int(after_end.sum()),
        FAR_END: len(ends) - len(final),
    }
    for step, end in final.items():
        paid = end.reward_after(step)
        rewards[step] = (np.nan_to_num(rewards[step]) if paid is None else paid) + terminal_reward
    if np.isnan(rewards).all():
        raise InputError(
            f"No transition is left: the action is unknown in {losses[NO_ACTION]:,} and the reward in "
            f'{losses[NO_REWARD]:,}. If no entry means 0, set empty = "zero" for that variable.'
        )
    last = usable & ~joined
    short = last & (depth < history) & ~terminal
    losses = {name: count for name, count in losses.items() if count}
    read = frozenset(before.read | after.read)
    return Decisions(actions, rewards, terminal, usable, int((depth[short] + 1).sum()), losses, read)


def _check_column(cohort: Cohort, reward: str) -> None:
    if reward not in cohort.table.columns:
        raise InputError(f"The reward {printable(reward)} has no entry in the files. Name another column.")
    if reward in cohort.labels:
        raise InputError(
            f"The reward {reward} is a category ({listed(cohort.labels[reward])}), and a reward is a number. "
            f"Give each word its number in variables.{reward}.words."
        )
