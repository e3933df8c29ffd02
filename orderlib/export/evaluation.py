"""Add the fields for off-policy evaluation: each row's time, previous action, fold and propensities."""

from dataclasses import replace

import numpy as np

from orderlib.export.pairing import Paired, patient_of
from orderlib.export.transitions import Transitions
from orderlib.regression.folds import person_folds
from orderlib.regression.propensity import propensities


def for_evaluation(transitions: Transitions, paired: Paired, rows: np.ndarray) -> Transitions:
    """Add the fields for evaluation. `rows` are the transitions' positions among the paired steps."""
    steps, times = paired.steps_and_times()
    stays = paired.cohort.stays
    owners = [stays.persons[each] if stays else each for each in paired.series.ids]
    persons = np.unique(owners, return_inverse=True)[1][patient_of(paired.series)[rows]]
    folds, previous = person_folds(persons, 0), paired.previous_actions()[rows]
    missing, chances = np.isnan(previous).any(axis=1), None
    if transitions.action_space == "discrete":
        previous = np.nan_to_num(previous[:, 0], nan=-1).astype(np.int64)
        features = np.column_stack([transitions.observations, previous.astype(np.float32)])
        taken = np.where(transitions.timeouts == 1, -1, transitions.actions)
        chances = propensities(features, taken, transitions.action_size, folds)
    else:
        previous = np.nan_to_num(previous).astype(np.float32)
    return replace(
        transitions,
        steps=steps[rows],
        times=times[rows],
        previous_actions=previous,
        previous_missing=missing,
        folds=folds,
        propensities=chances,
    )
