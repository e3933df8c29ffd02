"""Assigns patients to folds, and defines the clusters over which standard errors are estimated."""

import numpy as np
from scipy.special import stdtrit

from orderlib.panel.build import Panel
from orderlib.regression.memo import per_panel

#: A larger cohort is represented by a random sample of patients with about this many steps. The test ignores
#: dependence that is too faint to show in a third of them, so more would only cost time.
MOST_STEPS = 60_000
FOLDS = 5
#: A test on fewer patients is over so many pieces of time instead, as t would leave it little power.
TEST_CLUSTERS = 60
#: Whole patients are dealt out only if every part then holds this fraction of an equal share.
_LEAST_SHARE = 0.3


def sample(panel: Panel, seed: int) -> Panel:
    """The panel itself, or the sample that stands for a large one."""
    parts = -(-panel.steps // MOST_STEPS)
    return panel if parts == 1 else _part(panel, parts, seed)


@per_panel
def _part(panel: Panel, parts: int, seed: int) -> Panel:
    return panel.take(np.flatnonzero(deal(panel, parts, np.random.default_rng([seed, 0, 3])) == 0))


def split_patients(panel: Panel, seed: int, split: int) -> np.ndarray:
    """Label each row with its half, 0 or 1."""
    return deal(panel, 2, np.random.default_rng([seed, split, 0]), turn=split > 0)


def patient_folds(panel: Panel, seed: int) -> np.ndarray:
    """Label each row with its fold."""
    return deal(panel, FOLDS, np.random.default_rng([seed, 0, 4]))


def deal(panel: Panel, parts: int, rng: np.random.Generator, turn: bool = False) -> np.ndarray:
    return deal_rows(panel.patient, parts, rng, turn)


def deal_rows(patients: np.ndarray, parts: int, rng: np.random.Generator, turn: bool = False) -> np.ndarray:
    """Deal the rows' patients, in random order, to whichever part has the fewest steps so far.

    A cohort with too few patients, or one that a patient dominates, is cut in time instead. With `turn`,
    the cuts start at a random step, so that repeated splits differ.
    """
    part, steps = _deal_whole(patients, parts, rng), len(patients)
    if np.bincount(part, minlength=parts).min() >= _LEAST_SHARE * steps / parts:
        return part
    start = int(rng.integers(steps)) if turn else 0
    return (np.arange(steps) + start) % steps * parts // steps


def person_folds(persons: np.ndarray, seed: int) -> np.ndarray:
    """As `patient_folds`, from each row's person, but never cut in time. Few persons fill fewer folds."""
    return _deal_whole(np.unique(persons, return_inverse=True)[1], FOLDS, np.random.default_rng([seed, 0, 4]))


def _deal_whole(patients: np.ndarray, parts: int, rng: np.random.Generator) -> np.ndarray:
    sizes = np.bincount(patients).tolist()
    load = [0] * parts
    part_of = np.empty(len(sizes), dtype=np.int64)
    for patient in rng.permutation(len(sizes)).tolist():
        part_of[patient] = lightest = load.index(min(load))
        load[lightest] += sizes[patient]
    return part_of[patients]


def clusters(patients: np.ndarray, least: int = TEST_CLUSTERS, pieces: int = TEST_CLUSTERS) -> np.ndarray:
    """Give each row a cluster: its patient or, with fewer than `least` patients, a block of time."""
    found, number = np.unique(patients, return_inverse=True)
    return number if len(found) >= least else np.arange(len(patients)) * pieces // len(patients)


def ratio_of_sums(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ top / Σ bottom over the clusters along the last axis, and its standard error by the delta method."""
    total, count = np.maximum(bottom.sum(axis=-1), 1e-30), top.shape[-1]
    ratio = top.sum(axis=-1) / total
    influence = (top - ratio[..., None] * bottom) / total[..., None]
    return ratio, np.sqrt(count / max(count - 1, 1) * np.sum(influence**2, axis=-1))


def is_lower(losses: np.ndarray, others: np.ndarray, units: np.ndarray) -> bool:
    """Whether the first of two forecasts is better, by a one-sided test over the clusters at the 5% level."""
    gain, error = ratio_of_sums(np.bincount(units, others - losses), np.bincount(units, others))
    return bool(gain > t_quantile(units.max() + 1, 0.95) * error)


def t_quantile(count: int, level: float = 0.975) -> float:
    """Return the half-width, in standard errors, of an interval over `count` clusters."""
    return float(stdtrit(max(count - 1, 1), level))
