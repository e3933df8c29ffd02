"""Decision processes in which the return of every action is known, by running each with the same noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

#: The past is a list of arrays, with the newest last: states (N, p), or actions (N,).
Past = list[np.ndarray]
#: The next state, the reward, and whether the stay ends.
Step = tuple[np.ndarray, np.ndarray, np.ndarray]
HORIZON, DISCOUNT = 3, 0.9


@dataclass(frozen=True, eq=False)
class Treated:
    """Arrays (N, T, ·), which hold NaN after a true end."""

    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    terminals: np.ndarray
    returns: np.ndarray  #: (N, T, levels) had that action been taken, and the policy followed after it


def treat(
    first: np.ndarray,
    steps: int,
    policy: Callable[[Past, Past], np.ndarray],
    transition: Callable[[Past, Past, np.random.Generator], Step],
    seed: int,
    burn_in: int = 0,
) -> Treated:
    """`policy` gives probabilities (N, levels).

    The last action that `transition` gets is the present one.
    """

    def step(
        t: int, s: Past, a: Past, forced: int | None = None
    ) -> tuple[Past, Past, np.ndarray, np.ndarray]:
        rng, chances = np.random.default_rng([seed, t, 1]), policy(s, a)
        action = np.sum(rng.random((len(first), 1)) > np.cumsum(chances, axis=1)[:, :-1], axis=1)
        a = [*a, action if forced is None else np.full(len(first), forced)]
        following, reward, ends = transition(s, a, rng)
        return [*s, following], a, reward, ends

    def forced_return(t: int, s: Past, a: Past, action: int) -> np.ndarray:
        total, weight = np.zeros(len(first)), np.ones(len(first))
        for ahead in range(HORIZON):
            s, a, reward, ends = step(t + ahead, s, a, None if ahead else action)
            total, weight = total + weight * reward, weight * DISCOUNT * ~ends
        return total

    s, a, rows = [first] * 5, [np.zeros(len(first), int)] * 5, []
    for t in range(burn_in + steps):
        returns = np.column_stack([forced_return(t, s, a, each) for each in range(policy(s, a).shape[1])])
        s, a, reward, ends = step(t, s[-5:], a[-5:])
        rows.append((s[-2], a[-1], reward, ends, returns))
    parts = [np.stack(part, axis=1).astype(float) for part in zip(*rows[burn_in:], strict=True)]
    after_end = np.cumsum(parts[3], axis=1) - parts[3] > 0
    for part in parts:
        part[after_end] = np.nan
    return Treated(*parts)


def _two(odds: np.ndarray) -> np.ndarray:
    chance = expit(np.clip(odds, -2, 2))
    return np.column_stack([1 - chance, chance])


def _coin(s: Past, _: Past) -> np.ndarray:
    return _two(0 * s[-1][:, 0])


@dataclass(frozen=True)
class Treatment:
    """Three states keep 0.5, 0.2 and 0.6 of their last value.

    The first also gets `effect`, and is the reward.
    """

    steps: int  #: the fewest that the best rule needs
    effect: Callable[[Past, Past], np.ndarray]
    policy: Callable[[Past, Past], np.ndarray] = _coin
    size: tuple[int, int] = (400, 30)
    holes: float = 0.0
    ends_below: float = -np.inf  #: a first state below this ends the stay, at a cost of 3

    def simulate(self, seed: int, size: tuple[int, int] | None = None) -> Treated:
        def transition(s: Past, a: Past, rng: np.random.Generator) -> Step:
            following = s[-1] * [0.5, 0.2, 0.6] + rng.standard_normal(s[-1].shape)
            following[:, 0] += self.effect(s, a)
            ends = following[:, 0] < self.ends_below
            return following, following[:, 0] - 3 * ends, ends

        patients, steps = size or self.size
        data = treat(np.zeros((patients, 3)), steps, self.policy, transition, seed, burn_in=10)
        rng = np.random.default_rng([seed, 0, 2])
        for values in (data.states, data.rewards):
            values[rng.random(values.shape) < self.holes] = np.nan
        return data


TREATMENTS = {
    "memory-without-bearing": Treatment(1, lambda s, a: a[-1] * s[-1][:, 1] + 0.9 * s[-4][:, 2]),
    "old-modifier": Treatment(3, lambda s, a: a[-1] * s[-3][:, 1]),
    "old-confounder": Treatment(
        2, lambda s, a: 0.5 * a[-1] - 1.2 * s[-2][:, 1], lambda s, _: _two(1.3 * s[-2][:, 1])
    ),
    "useless-drug": Treatment(1, lambda s, _: 0.7 * s[-2][:, 1], lambda s, _: _two(s[-1][:, 2])),
    "four-doses": Treatment(
        2,
        lambda s, a: -0.3 * (a[-1] - 1.5 - s[-2][:, 1]) ** 2,
        lambda s, _: softmax(np.outer(0.3 * np.tanh(s[-1][:, 2]), np.arange(4)), axis=1),
    ),
    "holes": Treatment(3, lambda s, a: a[-1] * s[-3][:, 1], lambda s, _: _two(0.5 * s[-1][:, 0]), holes=0.15),
    "true-ends": Treatment(2, lambda s, a: a[-1] * s[-2][:, 1], ends_below=-2.5, size=(600, 30)),
    "sixteen-patients": Treatment(2, lambda s, a: a[-1] * np.sign(s[-2][:, 1]), size=(16, 600)),
    "tolerance": Treatment(2, lambda _, a: a[-1] * (1.5 - 2.5 * a[-2]), lambda _, a: _two(a[-1] - 0.5)),
    "window-of-benefit": Treatment(
        1, lambda s, a: a[-1] * (1.5 * (np.abs(s[-1][:, 1]) < 0.7) - 0.8), lambda s, _: _two(s[-3][:, 2])
    ),
}
