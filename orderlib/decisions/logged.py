"""Collects the decisions that were taken, each with its history, its action and the reward that followed."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.panel.arrays import read_series
from orderlib.panel.frames import split_frame
from orderlib.phrases import counted, listed
from orderlib.regression.folds import deal_rows
from orderlib.state.recorded import Recorded

#: An action with more values than this is taken for continuous.
MOST_LEVELS = 32
#: A larger cohort is represented by a random sample of patients with about this many decisions.
MOST_DECISIONS = 200_000


@dataclass(frozen=True, eq=False)
class Logged:
    recorded: Recorded
    rows: np.ndarray  #: the rows of `recorded` whose action and whole return are known
    actions: np.ndarray  #: their actions, coded from 0
    returns: np.ndarray  #: their discounted rewards over the horizon
    patients: np.ndarray  #: their patients, numbered from 0
    dropped: int  #: the decisions whose return is unknown

    @classmethod
    def of(
        cls,
        recorded: Recorded,
        rewards: np.ndarray,
        terminals: np.ndarray,
        horizon: int,
        discount: float,
        seed: int,
    ) -> "Logged":
        """`rewards` and `terminals` have an entry for each row. Steps after a true end are left out."""
        actions = _coded(recorded)
        ends = np.cumsum(terminals) - terminals
        taken = (actions >= 0) & (ends == ends[recorded.start])
        taken &= recorded.timeline(recorded.states).depth >= 0
        returns = discounted(rewards, terminals, recorded.start, horizon, discount)
        rows = np.flatnonzero(taken & ~np.isnan(returns))
        if len(np.unique(actions[rows])) < 2 or len(rows) < 10:
            raise InputError(
                f"Too few decisions can be compared: {len(rows):,} of {int(taken.sum()):,} have a known "
                f"reward in each of the next {counted(horizon, 'step')}, and two actions must occur among "
                "them. Lower horizon, or use a reward with fewer missing values."
            )
        dropped = int(taken.sum()) - len(rows)
        numbers = {person: number for number, person in enumerate(dict.fromkeys(recorded.persons))}
        patients = np.repeat([numbers[person] for person in recorded.persons], recorded.lengths)
        rows = rows[
            deal_rows(patients[rows], -(-len(rows) // MOST_DECISIONS), np.random.default_rng(seed)) == 0
        ]
        codes, patients = (np.unique(each[rows], return_inverse=True)[1] for each in (actions, patients))
        return cls(recorded, rows, codes, returns[rows], patients, dropped)

    @property
    def levels(self) -> int:
        return int(self.actions.max()) + 1

    def folds(self, seed: int) -> np.ndarray:
        return deal_rows(self.patients, 3, np.random.default_rng([seed, 0, 5]))

    def digest(self) -> str:
        found = hashlib.sha256(self.recorded.digest().encode())
        for values in (self.rows, self.actions, self.returns, self.patients):
            found.update(values.tobytes())
        return found.hexdigest()


def discounted(
    rewards: np.ndarray, terminals: np.ndarray, start: np.ndarray, horizon: int, discount: float
) -> np.ndarray:
    """Compute each row's return. A terminal event ends the sum; a missing reward or censoring gives NaN."""
    goes_on, returns = np.roll(start, -1) == start, rewards
    goes_on[-1] = False
    for _ in range(horizon - 1 if discount else 0):
        later = np.where(goes_on, np.roll(returns, -1), np.nan)
        returns = rewards + discount * np.where(terminals, 0, later)
    return returns


def read_rewards(
    states: Any, rewards: Any, terminals: Any, described: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Read a caller's rewards and terminal flags, one for each row of the states."""
    if rewards is None:
        raise InputError("Decisions are judged by a reward. Pass rewards, shaped like the actions.")
    found: list[np.ndarray] = []
    for name, values in (("rewards", rewards), ("terminals", terminals)):
        given = states
        if described.get("data") is not None:
            place = described.get("patient"), described.get("time")
            given = split_frame(described["data"], (states, None, None), *place).roles[0]
            values = values and split_frame(described["data"], (values, None, None), *place).roles[0]
        read = read_series(values, name, None, like=read_series(given, "states", None))
        if len(read.names) > 1 or (name == "rewards" and read.labels):
            raise InputError(f"{name} must hold one number for each step, like a single action.")
        column = read.values[:, 0] if read.names else np.zeros(len(found[0]))
        if read.labels:
            words = {"false": 0.0, "true": 1.0}
            codes = [words.get(word.lower(), -1.0) for word in read.labels[read.names[0]]]
            column = np.where(np.isnan(column), 0, np.take(codes, np.nan_to_num(column).astype(int)))
        found.append(column.astype(float))
    if not np.isin(np.nan_to_num(found[1]), (0, 1)).all():
        raise InputError("terminals must be 1 or True in the row of a stay's last action, and 0 elsewhere.")
    return found[0], found[1] == 1


def no_action() -> InputError:
    """Build the error for a comparison or an export whose data have no varying action."""
    return InputError(
        "There is no action that varies within a series, so there are no decisions to compare or export. "
        'Give a variable role = "action", or pass actions beside an array of states.'
    )


def _coded(recorded: Recorded) -> np.ndarray:
    """Code each row's action, or combination of actions, as an integer; −1 if it is unknown."""
    names = [name for name in recorded.actions if name not in recorded.lasting]
    if not names:
        raise no_action()
    table = np.column_stack([recorded.columns[name] for name in names])
    known, codes = ~np.isnan(table).any(axis=1), np.full(len(table), -1)
    values, found = np.unique(table[known], axis=0, return_inverse=True)
    codes[known] = found.ravel()
    if len(values) > MOST_LEVELS:
        name, column = max(zip(names, table[known].T, strict=True), key=lambda each: len(np.unique(each[1])))
        above = column[column > column.min()]
        cuts = ", ".join(dict.fromkeys(f"{cut:.2g}" for cut in (column.min(), *np.quantile(above, [0.5]))))
        others = ' Give the other actions role = "context".' if len(names) > 1 else ""
        raise InputError(
            f"Decisions can be compared for an action of at most {MOST_LEVELS} levels, and {listed(names)} "
            f"{'take' if others else 'takes'} {len(values):,} values. Bin the values: in the settings, "
            f"variables.{name}.levels = [{cuts}]; for arrays, np.digitize(actions, [{cuts}], right=True)."
            f"{others}"
        )
    return codes
