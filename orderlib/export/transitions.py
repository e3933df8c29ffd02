"""Assemble each step's state, action and reward into episodes, and save them to a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.step_table import Trajectories
from orderlib.destinations import check_folder_of
from orderlib.export.decisions import Decisions, decide
from orderlib.export.pairing import columns_of, patient_of
from orderlib.export.rewards import Reward
from orderlib.export.window import Observations, window
from orderlib.files import whole_file

FORMAT_VERSION = 1

Timing = Literal["decision", "same-step"]


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """All episodes end to end, in n rows. An episode is a gap-free stretch of one patient."""

    observations: np.ndarray  #: (n, ·) the state in which A_t was chosen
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
    timing: Timing = "same-step"
    moved_actions: tuple[str, ...] = ()  #: the actions that were paired with the step before their own
    steps: np.ndarray | None = None  #: (n,) the table's step of the action, counted from the stay's start
    times: np.ndarray | None = None  #: (n,) the start of that step
    previous_actions: np.ndarray | None = (
        None  #: shaped as `actions`; where there is none, −1 if discrete, else 0
    )
    previous_missing: np.ndarray | None = None  #: (n,) whether there is none
    folds: np.ndarray | None = None  #: (n,) one for all rows of a person
    propensities: np.ndarray | None = None  #: (n, action_size) if discrete, fitted on the other folds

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
        arrays = {name: value for name, value in arrays.items() if value is not None}
        arrays = {name: value for name, value in arrays.items() if not isinstance(value, tuple) or value}
        check_folder_of(path)
        with whole_file(path) as partial, partial.open("wb") as file:
            np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)


def build_transitions(series: Trajectories, cohort: CohortSummary, order: int, reward: Reward) -> Transitions:
    """Build the transitions of arrays that are already paired. A step with a missing value is a gap."""
    usable = ~np.any([np.isnan(values) for values in columns_of(series).values()], axis=0)
    decisions = decide(series, reward, usable, order)
    size = count_levels(cohort, {}, series.action_names, decisions.actions[usable])
    return episodes(series, window(series, order, usable), decisions, order, size, cohort.simulated)


def episode_rows(decisions: Decisions) -> np.ndarray:
    """The rows of all transitions, and each row that serves only as a next observation."""
    acted = ~np.isnan(decisions.rewards)
    return np.flatnonzero(acted | np.roll(acted & ~decisions.terminals, 1))


def episodes(
    series: Trajectories,
    observations: Observations,
    decisions: Decisions,
    order: int,
    levels: int | None,
    simulated: bool,
) -> Transitions:
    """Cut the steps into episodes. An unknown action or reward ends one, and the next keeps its history."""
    now = episode_rows(decisions)
    rewards, terminals = decisions.rewards[now], decisions.terminals[now]
    timeouts = np.isnan(rewards)
    # An action is unknown only in a row that times out, where it is not used.
    taken = np.nan_to_num(decisions.actions[now])
    return Transitions(
        observations=observations.at(now),
        actions=taken[:, 0].astype(np.int64) if levels else taken.astype(np.float32),
        rewards=np.nan_to_num(rewards).astype(np.float32),
        terminals=terminals.astype(np.float32),
        timeouts=timeouts.astype(np.float32),
        action_space="discrete" if levels else "continuous",
        action_size=levels or taken.shape[1],
        order=order,
        observation_names=tuple(each.name for each in observations.features),
        action_names=series.action_names,
        episode_patients=tuple(series.ids[n] for n in patient_of(series)[now[timeouts | terminals]]),
        short_steps=decisions.short_steps,
        simulated=simulated,
        loss_names=tuple(decisions.losses),
        loss_counts=tuple(decisions.losses.values()),
    )


def count_levels(
    cohort: CohortSummary, labels: Mapping[str, Sequence[str]], names: Sequence[str], values: np.ndarray
) -> int | None:
    """Count the values of a single action that is a category, has levels, or is coded 0, 1, 2, ….

    Else None.
    """
    if len(names) > 1:
        return None
    if names[0] in labels:
        return len(labels[names[0]])
    cuts = next(variable.levels for variable in cohort.variables if variable.name == names[0])
    if cuts:
        return len(cuts) + 1
    values = np.unique(values[~np.isnan(values)])
    return len(values) if np.array_equal(values, np.arange(len(values))) else None
