"""Running a decision process forward, for all patients at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

BURN_IN = 200
#: For cohorts of many short series, in which the burn-in is most of the work.
SHORT_BURN_IN = 80

#: From the states (t, N, p) and actions (t, N) so far, the next states (N, p).
Transition = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: From the current states (N, p), the actions (N,).
Policy = Callable[[np.ndarray], np.ndarray]
#: From the states (t, N, p) and actions (t, N, 1) so far and fresh noise (N, p), the next states.
Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Simulated:
    """Arguments for `estimate_order`."""

    states: np.ndarray  #: (N, T, p)
    actions: np.ndarray | None = None  #: (N, T)
    context: np.ndarray | None = None  #: (N, T, c)
    spacing: np.ndarray | None = None  #: (N, T): the time since the previous visit, NaN at the first


@dataclass(frozen=True)
class Model:
    """A simulated process. `orderlib.simulate.MODELS` maps each name to one.

    Attributes:
        order: The true order, or None where no finite order exists.
        given: The adjustments that the order is conditional on.
        patients, steps: The usual size of a cohort.
    """

    draw: Callable[[np.random.Generator, int, int], Simulated]
    order: int | None  #: None where no finite order exists
    patients: int = 6
    steps: int = 450
    given: tuple[str, ...] = ()  #: what the order is conditional on; with no order, why memory is endless
    #: The least k at which no state's share is above 2%, in the complete data and with the adjustments in
    #: `given`. None where that is unknown, or a share lies between 1% and 3.5%. Order 1 implies 1.
    sufficient: int | None = None

    @property
    def sufficient_order(self) -> int | None:
        return 1 if self.order == 1 else self.sufficient


def roll_out(
    start: np.ndarray, steps: int, transition: Transition, policy: Policy | None, burn_in: int = BURN_IN
) -> Simulated:
    """Continue the states `start` (lags, N, p), and keep the `steps` that follow the first `burn_in`."""
    states = np.zeros((burn_in + steps, *start.shape[1:]))
    actions = np.zeros(states.shape[:2])
    for t in range(len(states)):
        states[t] = start[t] if t < len(start) else transition(states[:t], actions[:t])
        if policy is not None:
            actions[t] = policy(states[t])
    return Simulated(states[burn_in:].transpose(1, 0, 2), None if policy is None else actions[burn_in:].T)


def drive(
    rng: np.random.Generator,
    patients: int,
    steps: int,
    p: int,
    step: Step,
    policy: Policy | None = None,
    burn_in: int = SHORT_BURN_IN,
) -> Simulated:
    """Run `step`, which may look 8 steps back, from zero with N(0, I) noise. The default policy is a coin."""
    return roll_out(
        np.zeros((8, patients, p)),
        steps,
        lambda s, a: step(s, a[:, :, None], rng.standard_normal((patients, p))),
        policy or (lambda _: rng.integers(2, size=patients)),
        burn_in,
    )


def hide(rng: np.random.Generator, data: Simulated, share: ArrayLike) -> Simulated:
    """Make each state cell NaN with the probability `share`: one for all variables, or one for each."""
    hidden = rng.random(data.states.shape) < np.asarray(share)
    return replace(data, states=np.where(hidden, np.nan, data.states))
