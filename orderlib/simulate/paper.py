"""The models of Ye, Zhu and Zhu (arXiv 2409.14684), all of order 2."""

import numpy as np

from orderlib.simulate.process import Simulated, roll_out


def mirrored(
    rng: np.random.Generator, patients: int, steps: int, p: int, weights: dict[int, float]
) -> Simulated:
    """S_t = Σ weight · M_t S_{t−lag} + ε_t, where M_t reverses the coordinates after action 1."""

    def transition(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        drift = np.sum([weight * s[-lag] for lag, weight in weights.items()], axis=0)
        return np.where(a[-1][:, None] == 1, drift[:, ::-1], drift) + rng.normal(
            0, np.sqrt(3 / p), drift.shape
        )

    return roll_out(np.zeros((max(weights), patients, p)), steps, transition, lambda s: s.sum(axis=1) > 0)


def model_1(rng: np.random.Generator, patients: int, steps: int, p: int, lag: int = 2) -> Simulated:
    return mirrored(rng, patients, steps, p, {lag: 0.8})


def model_2(rng: np.random.Generator, patients: int, steps: int, p: int) -> Simulated:
    """The second lag fades as the sample grows."""
    n = patients * steps
    return mirrored(rng, patients, steps, p, {1: 0.4, 2: float(np.sqrt(np.log(n) ** 3 / n))})


def ohio_mimic(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Glucose, carbohydrate and exercise, with five levels of insulin."""
    weights = np.array([[-0.377, 0.165, 0.329, -5.271], [1.145, 0.3, -4.388, -1.387]])

    def transition(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        glucose = np.einsum("lnj,lj->n", np.dstack([s[-2:], a[-2:]]), weights) + rng.normal(size=patients)
        carbs = (rng.random(patients) < 0.1) * rng.chisquare(10, patients)
        exercise = (rng.random(patients) < 0.015) * rng.poisson(5, patients)
        return np.column_stack([glucose, carbs, exercise])

    def policy(_: np.ndarray) -> np.ndarray:
        return rng.choice(5, patients, p=[0.8, 0.155, 0.03, 0.01, 0.005])

    return roll_out(np.zeros((2, patients, 3)), steps, transition, policy)
