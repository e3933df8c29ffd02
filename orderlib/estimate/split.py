"""Seeded splits of a cohort into halves, and of a large one into shards."""

import math

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel

#: A larger cohort is dealt into shards of about this many steps, each with its own halves.
SHARD_STEPS = 60_000
#: For the methods that fit every window, each half needs this many of the longest.
LEAST_WINDOWS = 50
#: Whole patients are dealt out only if every part then holds this fraction of an equal share.
_LEAST_SHARE = 0.6


def count_shards(panel: Panel) -> int:
    return math.ceil(panel.steps / SHARD_STEPS)


def shard_of(panel: Panel, seed: int, shard: int) -> Panel:
    shards = count_shards(panel)
    if shards == 1:
        return panel
    return panel.take(np.flatnonzero(deal(panel, shards, np.random.default_rng([seed, 0, 3])) == shard))


def split_patients(panel: Panel, seed: int, split: int) -> np.ndarray:
    """Label each row with its half, 0 or 1."""
    return deal(panel, 2, np.random.default_rng([seed, split, 0]), turn=split > 0)


def deal(panel: Panel, parts: int, rng: np.random.Generator, turn: bool = False) -> np.ndarray:
    """Deal the patients, in random order, to whichever part has the fewest steps so far.

    A lone series, or a cohort that one patient dominates, is cut in time instead. With `turn`, the cuts
    start at a random step, so that repeated splits differ.
    """
    sizes = np.bincount(panel.patient).tolist()
    load = [0] * parts
    part_of = np.empty(len(sizes), dtype=np.int64)
    for patient in rng.permutation(len(sizes)).tolist():
        part_of[patient] = lightest = load.index(min(load))
        load[lightest] += sizes[patient]
    if min(load) >= _LEAST_SHARE * panel.steps / parts:
        return part_of[panel.patient]
    start = int(rng.integers(panel.steps)) if turn else 0
    return (np.arange(panel.steps) + start) % panel.steps * parts // panel.steps


def check_enough(panel: Panel, settings: EstimatorSettings) -> None:
    """Refuse complete rows of which a half would hold too few of the longest windows."""
    longest = settings.max_order + settings.reach
    for split in range(settings.splits):
        labels = split_patients(panel, settings.seed, split)
        found = np.bincount(labels[panel.targets(longest, labels)], minlength=2).min()
        if found < LEAST_WINDOWS:
            raise InputError(
                f"Too few steps for max_order K = {settings.max_order} and reach Q = {settings.reach}: "
                f"each half of the data needs {LEAST_WINDOWS} runs of {longest + 2} complete steps, and "
                f"one half has {found}. There are {panel.steps} complete steps, and the longest stretch has "
                f"{np.bincount(panel.segment).max()}. Add data, lower max_order or reach, or use the default "
                "method alone, which searches as far as the data allow."
            )
