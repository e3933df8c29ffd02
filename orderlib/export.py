"""Order-k transitions in the arrays of d3rlpy's MDPDataset, in the data's own units."""

import errno
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.pipeline import load_cohort
from orderlib.cohort.step_table import Series, Trajectories
from orderlib.cohort.variables import GLUCOSE
from orderlib.errors import InputError, OrderWarning
from orderlib.estimate.inputs.roles import carried
from orderlib.files import whole_file
from orderlib.phrases import counted, listed
from orderlib.settings import find_config, load_settings

FORMAT_VERSION = 1

#: For each variable's name, its values in all transitions.
Columns = Mapping[str, np.ndarray]
#: reward(state, action, next_state) gives one number per transition.
Reward = Callable[[Columns, Columns, Columns], ArrayLike]


@dataclass(frozen=True, eq=False, repr=False)
class Transitions:
    """All episodes end to end, in n rows. An episode is a gap-free stretch of one patient."""

    observations: np.ndarray  #: (n, ·) S_{t−k+1}, A_{t−k+1}, …, A_{t−1}, S_t, then any context at t
    actions: np.ndarray  #: A_t: (n,) integers if discrete, else (n, d)
    rewards: np.ndarray  #: (n,) the reward that follows A_t; 0 in an episode's last row
    terminals: np.ndarray  #: (n,) all 0: a record's end is not the patient's
    timeouts: np.ndarray  #: (n,) 1 in an episode's last row, which serves only as a next observation
    action_space: Literal["discrete", "continuous"]
    action_size: int
    order: int
    observation_names: tuple[str, ...]
    action_names: tuple[str, ...]
    episode_patients: tuple[str, ...]
    short_steps: int  #: steps left out because their stretch has no more than `order`
    simulated: bool
    labels: tuple[tuple[str, str, str], ...] = ()  #: (variable, code, label) for each value of a category

    def __repr__(self) -> str:
        episodes = len(self.episode_patients)
        return (
            f"{len(self.rewards) - episodes:,} {'simulated ' if self.simulated else ''}transitions of order "
            f"{self.order}. Episodes: {episodes:,}. Patients: {len(set(self.episode_patients)):,}. "
            f"Steps in stretches too short for this order: {self.short_steps:,}."
        )

    def save(self, path: Path) -> None:
        """Write every field, whole or not at all. The file opens without pickle."""
        arrays: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        if not self.labels:
            del arrays["labels"]
        try:
            with whole_file(path) as partial, partial.open("wb") as file:
                np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None


def export_transitions(
    path: Path | str,
    order: int,
    out: Path | str | None = None,
    *,
    reward: Reward | None = None,
    config: Path | str | None = None,
) -> Transitions:
    """The order-k transitions of the cohort at `path`, also saved to the .npz file `out` if one is named.

    `reward(state, action, next_state)` gets three mappings from a variable's name to its values in all
    transitions, and returns a number for each. The default is `glucose_reward`. `config` is a settings
    file, as for a run.
    """
    if isinstance(order, bool) or not isinstance(order, Integral) or order < 1:
        raise InputError(f"The order must be a whole number, 1 or more; got {order!r}.")
    if out is not None and (Path(out).suffix.lower() != ".npz" or Path(out).is_dir()):
        raise InputError(f"{out} cannot take the transitions. Name a file that ends in .npz.")
    settings = load_settings(Path(config) if config else find_config(Path(path)))
    cohort = load_cohort(Path(path), settings)
    series = _with_carried(cohort.trajectories(settings), cohort.summary)
    if reward is None:
        _check_glucose(cohort.summary, series)
    transitions = build_transitions(series, cohort.summary, int(order), reward or glucose_reward)
    labels = {name: words for name, words in cohort.labels.items() if name in cohort.columns}
    transitions = _with_labels(transitions, labels)

    for text in (*cohort.summary.warnings, *_hole_warnings(series, cohort.summary)):
        warnings.warn(text, OrderWarning, stacklevel=2)
    if out is not None:
        transitions.save(Path(out))
    return transitions


def _with_carried(series: Trajectories, cohort: CohortSummary) -> Trajectories:
    """Each variable that is carried forward becomes context: its latest value, and that value's age."""
    carry = [each.name for each in cohort.variables if each.used and each.carry]
    if not carry:
        return series
    roles = (series.state_names, series.action_names, series.context_names)
    lengths = np.array([len(each) for each in series.states])
    start = np.repeat(np.cumsum(lengths) - lengths, lengths)
    columns = dict(zip((name for role in roles for name in role), np.vstack(_joined(series)).T, strict=True))
    states, actions, context = (tuple(name for name in role if name not in carry) for role in roles)
    for name in carry:
        columns[name], columns[f"age of {name}"] = carried(columns[name], start)
        context += (name, f"age of {name}")

    def arrays(names: tuple[str, ...]) -> Series:
        table = np.reshape([columns[name] for name in names], (len(names), len(start))).T
        return np.split(table, np.cumsum(lengths)[:-1])

    return Trajectories(
        series.ids,
        arrays(states),
        arrays(actions) if actions else None,
        arrays(context),
        states,
        actions,
        context,
    )


def _joined(series: Trajectories) -> Series:
    """Each patient's states, actions and context, side by side."""
    parts = [part for part in (series.states, series.actions, series.context) if part]
    return [np.hstack(arrays) for arrays in zip(*parts, strict=True)]


def _hole_warnings(series: Trajectories, cohort: CohortSummary) -> list[str]:
    complete = [int((~np.isnan(rows).any(axis=1)).sum()) for rows in _joined(series)]
    lost = cohort.usable_steps - sum(complete)
    if lost <= 0:
        return []
    text = f"A transition needs every variable, so the export leaves out {counted(lost, 'step')} with a hole."
    if without := [who for who, steps in zip(series.ids, complete, strict=True) if not steps]:
        text += f" No step is left of {listed(without)}."
    return [text]


def _with_labels(transitions: Transitions, labels: dict[str, tuple[str, ...]]) -> Transitions:
    """A lone action that is a category is discrete, even if some value occurs in no transition."""
    rows = ((name, str(code), word) for name, words in labels.items() for code, word in enumerate(words))
    transitions = replace(transitions, labels=tuple(rows))
    action, *others = transitions.action_names
    if others or action not in labels:
        return transitions
    codes = transitions.actions.ravel().astype(np.int64)
    return replace(transitions, actions=codes, action_space="discrete", action_size=len(labels[action]))


def glucose_reward(state: Columns, action: Columns, next_state: Columns) -> np.ndarray:
    """The penalty of Shi et al. (2020) on the next glucose, in mg/dL, outside 80 to 140."""
    glucose = next_state[GLUCOSE.name]
    return 0.0 - (np.maximum(80 - glucose, 0) ** 2 + np.maximum(glucose - 140, 0) ** 1.35) / 30


def build_transitions(series: Trajectories, cohort: CohortSummary, order: int, reward: Reward) -> Transitions:
    """A stretch of m steps gives m − order + 1 rows: its first order − 1 steps only supply history."""
    if series.actions is None:
        raise InputError(
            'The cohort has no action that varies, so it has no transitions. Give a variable role = "action".'
        )
    states, actions = np.concatenate(series.states), np.concatenate(series.actions)
    context = np.concatenate(series.context) if series.context else np.empty((len(states), 0))
    patient = np.repeat(np.arange(len(series.ids)), [len(each) for each in series.states])
    usable = np.isnan(np.hstack([states, actions, context])).sum(axis=1) == 0
    starts, stops = _stretches(usable, patient)
    lengths = stops - starts
    if not (long := lengths > order).any():
        raise InputError(
            f"A transition of order {order} needs {order + 1} steps without a gap, and the longest stretch "
            f"has {lengths.max(initial=0)}. Choose a lower order."
        )
    now = np.concatenate(
        [np.arange(a + order - 1, b) for a, b in zip(starts[long], stops[long], strict=True)]
    )
    last = np.isin(now, stops - 1)

    state, action = (series.state_names, states), (series.action_names, actions)
    given = (series.context_names, context)
    parts = [(*part, lag) for lag in range(order - 1, 0, -1) for part in (state, action)]
    parts += [(*state, 0), (*given, 0)]
    observations = np.hstack([values[now - lag].astype(np.float32) for _, values, lag in parts])
    names = tuple(f"{name}[t-{lag}]" if lag else f"{name}[t]" for names, _, lag in parts for name in names)

    moves = now[~last]
    rewards = np.zeros(len(now), dtype=np.float32)
    rewards[~last] = _rewards(
        reward,
        _columns(*state, moves) | _columns(*given, moves),
        _columns(*action, moves),
        _columns(*state, moves + 1) | _columns(*given, moves + 1),
    )
    levels = _count_levels(cohort, series.action_names, actions[usable])
    return Transitions(
        observations=observations,
        actions=actions[now, 0].astype(np.int64) if levels else actions[now].astype(np.float32),
        rewards=rewards,
        terminals=np.zeros(len(now), dtype=np.float32),
        timeouts=last.astype(np.float32),
        action_space="discrete" if levels else "continuous",
        action_size=levels or actions.shape[1],
        order=order,
        observation_names=names,
        action_names=series.action_names,
        episode_patients=tuple(series.ids[number] for number in patient[starts[long]]),
        short_steps=int(lengths[~long].sum()),
        simulated=cohort.simulated,
    )


def _stretches(usable: np.ndarray, patient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each gap-free stretch, and the row after its last."""
    joined = usable[:-1] & usable[1:] & (np.diff(patient) == 0)
    return np.flatnonzero(usable & ~np.r_[False, joined]), np.flatnonzero(usable & ~np.r_[joined, False]) + 1


def _columns(names: tuple[str, ...], values: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[rows, column] for column, name in enumerate(names)}


def _count_levels(cohort: CohortSummary, names: tuple[str, ...], actions: np.ndarray) -> int | None:
    """How many values a discrete action has: one that is cut in levels, or coded 0, 1, 2, … by its owner."""
    if len(names) > 1:
        return None
    cuts = next(variable.levels for variable in cohort.variables if variable.name == names[0])
    if cuts:
        return len(cuts) + 1
    values = np.unique(actions)
    return len(values) if np.array_equal(values, np.arange(len(values))) else None


def _check_glucose(cohort: CohortSummary, series: Trajectories) -> None:
    cure = "Give a reward of your own: --reward FILE.py:FUNCTION, or reward= in Python."
    if GLUCOSE.name not in series.state_names:
        raise InputError(
            f"The default reward needs a state called glucose, and the states are "
            f"{listed(series.state_names)}. {cure}"
        )
    unit = next(variable.unit for variable in cohort.variables if variable.name == GLUCOSE.name)
    if unit.lower() != GLUCOSE.unit.lower():
        found = f"is in {unit}" if unit else "has no stated unit"
        raise InputError(f"The default reward needs glucose in {GLUCOSE.unit}, and here it {found}. {cure}")


def _rewards(reward: Reward, state: Columns, action: Columns, next_state: Columns) -> np.ndarray:
    count = len(next(iter(action.values())))
    try:
        with np.errstate(over="ignore"):
            values = np.asarray(reward(state, action, next_state), dtype=np.float32)
    except Exception as error:
        raise InputError(
            f"The reward failed with {type(error).__name__}: {error}. It is called once, as "
            f"reward(state, action, next_state), with a whole array under each name. A state has "
            f"{listed(state, 40)}; the action has {listed(action, 40)}."
        ) from error
    if values.shape not in ((count,), (count, 1)):
        raise InputError(
            f"The reward must return one number for each of {count:,} transitions, not shape {values.shape}."
        )
    if faults := int((~np.isfinite(values)).sum()):
        raise InputError(
            f"The reward is NaN or infinite in {faults:,} of {count:,} transitions. Mend it there."
        )
    return values.reshape(count)
