"""The models of Shi et al. (arXiv 2002.01751) and of Zhou et al. (arXiv 2305.19244)."""

import numpy as np

from orderlib.simulate.process import Simulated, roll_out

_ZHOU_BURN_IN = 1000
#: Rows are lags 1 to 4; columns are glucose, carbohydrate, exercise and the action.
_GLUCOSE_WEIGHTS = np.array(
    [
        [1.171, 0.23, -3.489, -0.43941028],
        [-0.481, 0.08, 3.097, -0.3310525],
        [0.106, -0.004, -1.542, -2.02343638],
        [-0.008, 0.008, 0.009, -0.30402253],
    ]
)


def tiger(rng: np.random.Generator, patients: int, steps: int, revealed: bool = False) -> Simulated:
    """Noisy hints at a side that never changes: no finite order, or order 1 if the side is in the state.

    The policy always listens, so there is no action. The authors' filler row is left out.
    """
    side = np.repeat(rng.choice([-1.0, 1.0], (patients, 1)), steps, axis=1)
    heard = np.where(rng.random((patients, steps)) < 0.7, side, -side)
    return Simulated(np.dstack([heard, side] if revealed else [heard]))


def glucose(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Order 4, with a faint fourth lag."""

    def state(level: np.ndarray) -> np.ndarray:
        carbs = (rng.random(patients) < 0.17) * np.abs(rng.normal(44.4, 35.5, patients))
        exercise = (rng.random(patients) < 0.05) * np.abs(rng.normal(4.9, 1.04, patients))
        return np.column_stack([level, carbs, exercise])

    def transition(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        drift = np.einsum("lnj,lj->n", np.dstack([s[-4:], a[-4:]]), _GLUCOSE_WEIGHTS[::-1])
        return state(39.03 + drift + rng.normal(0, 3, patients))

    def policy(_: np.ndarray) -> np.ndarray:
        return rng.choice(5, patients, p=[0.805, 0.084, 0.072, 0.029, 0.010])

    start = np.array([state(rng.normal(162, 60, patients)) for _ in range(4)])
    return roll_out(start, steps, transition, policy, burn_in=10)


def _matrix(diagonal: float, elsewhere: float) -> np.ndarray:
    return elsewhere + (diagonal - elsewhere) * np.eye(3)


def autoregression(rng: np.random.Generator, patients: int, steps: int, threshold: bool = False) -> Simulated:
    """Zhou's VAR(3). With `threshold`, weaker matrices apply after a state whose sum is positive."""
    strong = np.array([_matrix(0.4, -0.1), _matrix(-0.5, 0.2), _matrix(0.5, -0.2)])  # lags 3, 2, 1
    weak = np.array([_matrix(0.25, -0.05), _matrix(-0.3, 0.1), _matrix(0.3, -0.1)]) if threshold else strong

    def transition(s: np.ndarray, _: np.ndarray) -> np.ndarray:
        above = s[-1].sum(axis=1, keepdims=True) > 0
        drift = np.where(above, (s[-3:] @ weak).sum(axis=0), (s[-3:] @ strong).sum(axis=0))
        return drift + rng.normal(0, np.sqrt(0.5), drift.shape)

    return roll_out(np.zeros((3, patients, 3)), steps, transition, None, _ZHOU_BURN_IN)


def arch(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Zhou's ARCH(3): all memory is in the variance."""
    floor = np.array([0.1, 0.2, 0.1])
    weights = np.array([[0.35, 0.1, 0.65], [0.0, 0.05, 0.0], [0.6, 0.8, 0.3]])  # lags 3, 2, 1 by coordinate

    def transition(y: np.ndarray, _: np.ndarray) -> np.ndarray:
        return rng.normal(0, np.sqrt(floor + np.einsum("lnj,lj->nj", y[-3:] ** 2, weights)))

    unmixed = roll_out(np.zeros((3, patients, 3)), steps, transition, None, _ZHOU_BURN_IN)
    return Simulated(unmixed.states @ _matrix(1.0, 0.2))
