"""Models that check the estimator and must never tune it. Each joins two hazards of real cohorts.

Their names are numbers, so that a list of models gives nothing away. Where cells are hidden, the order is
that of the process before hiding. Actions are drawn independently of the past, so the order is the longest
lag in a model's step. Codes and static variables come as plain columns, with nothing to mark them.
"""

from dataclasses import replace

import numpy as np

from orderlib.simulate.process import Model, Simulated, drive, hide

#: The stage that follows each of six, and the mean that each gives a vital sign.
NEXT_STAGE = np.array([3, 5, 4, 1, 0, 2])
STAGE_MEANS = np.array([0.8, -1.0, 0.1, 1.2, -0.9, 0.4])
#: The effects of five drugs, which have no linear trend in their codes.
DRUG_EFFECTS = np.array([0.5, -0.6, 0.2, -0.6, 0.5])


def _neighbour(states: np.ndarray) -> np.ndarray:
    return np.roll(states, 1, axis=1)


def _with_static(data: Simulated, static: np.ndarray) -> Simulated:
    columns = np.repeat(static[:, None], data.states.shape[1], axis=1)
    return replace(data, states=np.dstack([data.states, columns]))


def holes_and_heavy_tails(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        drift = 1.2 * np.tanh(s[-1]) - 0.6 * np.tanh(_neighbour(s[-2])) - 0.3 * a[-1]
        return drift + 0.7 * rng.standard_t(3, e.shape)

    return hide(rng, drive(rng, patients, steps, 3, step), 0.12)


def sparse_lab_and_delayed_action(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """The lab follows the first vital sign, and nothing follows the lab."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        vitals = 0.6 * s[-1][:, :2] + a[-5] * [-0.5, 0.3]
        return np.column_stack([vitals, 0.7 * s[-1][:, 0]]) + e

    return hide(rng, drive(rng, patients, steps, 3, step), (0, 0, 0.8))


def short_and_static(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Age, the last state, sets both the level and the slope."""
    age = rng.uniform(-1, 1, (patients, 1))

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.5 * age + (0.35 + 0.25 * age) * s[-1] + 0.6 * np.cos(s[-2]) - 0.4 * a[-1] + e

    return _with_static(drive(rng, patients, steps, 2, step), 60 + 20 * age)


def own_dynamics_and_delayed_action(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """The action is a dose, whose effect saturates."""
    slope = rng.uniform(0.2, 0.85, (patients, 1))

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return slope * s[-1] - 1.2 * a[-4] / (0.5 + a[-4]) + 0.65 + e

    return drive(rng, patients, steps, 2, step, lambda _: rng.exponential(size=patients))


def own_dynamics_and_holes(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    slope = rng.uniform(0, 0.85, (patients, 2))
    return hide(rng, drive(rng, patients, steps, 2, lambda s, a, e: slope * s[-1] - 0.4 * a[-1] + e), 0.1)


def wide_and_faint_lag(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Of 24 variables, the fourth alone remembers the eighteenth."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        following = 0.55 * s[-1] + 0.15 * _neighbour(s[-1]) - 0.3 * a[-1] + e
        following[:, 3] += 0.12 * s[-4][:, 17]
        return following

    return drive(rng, patients, steps, 24, step)


def sticky_and_codes(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """A stage that seldom moves, more often under treatment, and a vital sign that follows it."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        stage = s[-1][:, 0].astype(int)
        moved = np.where(rng.random(patients) < 0.7, NEXT_STAGE[stage], rng.integers(6, size=patients))
        moves = rng.random(patients) < 0.05 + 0.1 * a[-1][:, 0]
        vital = 0.4 * s[-1][:, 1] + STAGE_MEANS[stage] + e[:, 1]
        return np.column_stack([np.where(moves, moved, stage), vital])

    return drive(rng, patients, steps, 2, step)


def codes_and_delayed_action(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.5 * s[-1] + DRUG_EFFECTS[a[-3].astype(int)] * [1, -0.5] + e

    return drive(rng, patients, steps, 2, step, lambda _: rng.integers(5, size=patients))


def variance_and_holes(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """The third lag acts on the spread alone."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.4 * s[-1] - 0.3 * a[-1] + (0.5 + np.tanh(s[-3] ** 2 / 2)) * e

    return hide(rng, drive(rng, patients, steps, 2, step), 0.08)


def noiseless_and_short(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Only the dose is random. A state does not reveal the one before it without the dose between."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.7 * s[-1] - 0.8 * np.sin(s[-2]) + a[-1]

    return drive(rng, patients, steps, 1, step, lambda _: rng.uniform(-1.5, 1.5, patients))


def wide_and_static(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """Sixteen variables that move, each shifted by one of four that do not. The last of those is binary."""
    static = np.column_stack([rng.standard_normal((patients, 3)), rng.integers(2, size=patients)])

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return 0.9 * np.tanh(s[-1] - 0.5 * _neighbour(s[-1])) + 0.4 * np.tile(static, 4) - 0.3 * a[-1] + e

    return _with_static(drive(rng, patients, steps, 16, step), static)


def sparse_lab_and_own_level(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    level = rng.normal(0, 0.8, (patients, 3))
    data = drive(rng, patients, steps, 3, lambda s, a, e: level + s[-1] * [0.6, 0.4, 0.7] - 0.3 * a[-1] + e)
    return hide(rng, data, (0, 0, 0.75))


def sticky_and_faint_lag(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    """A machine's setting that seldom changes, and a vital sign with a faint fifth lag."""

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        setting = np.where(rng.random(patients) < 0.95, s[-1][:, 0], e[:, 0])
        vital = s[-1] @ [0.4, 0.5] + 0.11 * s[-5][:, 1] - 0.3 * a[-1][:, 0] + e[:, 1]
        return np.column_stack([setting, vital])

    return drive(rng, patients, steps, 2, step)


def own_level_and_heavy_tails(rng: np.random.Generator, patients: int, steps: int) -> Simulated:
    level = rng.normal(0, 0.7, (patients, 2))

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        return level + 0.4 * s[-1] - 0.7 * np.tanh(s[-3]) - 0.3 * a[-1] + 0.8 * rng.standard_t(4, e.shape)

    return drive(rng, patients, steps, 2, step)


_MODELS = (
    Model(holes_and_heavy_tails, 2, 40, 250, sufficient=2),
    Model(sparse_lab_and_delayed_action, 5, 250, 48, sufficient=5),
    Model(short_and_static, 2, 1200, 10, sufficient=2),
    Model(own_dynamics_and_delayed_action, 4, 25, 500, given=("dynamics",), sufficient=4),
    Model(own_dynamics_and_holes, 1, 30, 400, given=("dynamics",)),
    Model(wide_and_faint_lag, 4, 300, 40),
    Model(sticky_and_codes, 1, 60, 150),
    Model(codes_and_delayed_action, 3, 150, 60, sufficient=3),
    Model(variance_and_holes, 3, 25, 500, sufficient=1),
    Model(noiseless_and_short, 2, 500, 12, sufficient=2),
    Model(wide_and_static, 1, 320, 25),
    Model(sparse_lab_and_own_level, 1, 200, 60, given=("level",)),
    Model(sticky_and_faint_lag, 5, 15, 900),
    Model(own_level_and_heavy_tails, 3, 100, 120, given=("level",), sufficient=3),
)
MODELS = {f"held-out-{number:02}": model for number, model in enumerate(_MODELS, start=1)}
