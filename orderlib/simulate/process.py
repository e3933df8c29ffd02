"""Running a decision process forward, for all patients at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

BURN_IN = 200

#: From the states (t, N, p) and actions (t, N) so far, the next states (N, p).
Transition = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: From the current states (N, p), the actions (N,).
Policy = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Simulated:
    """Arguments for `estimate_order`."""

    states: np.ndarray  #: (N, T, p)
    actions: np.ndarray | None = None  #: (N, T)
    context: np.ndarray | None = None  #: (N, T, c)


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
