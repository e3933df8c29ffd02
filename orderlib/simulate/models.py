"""Every simulated model by name, with its true order and its usual size."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from orderlib.errors import InputError
from orderlib.simulate import controls, literature, paper
from orderlib.simulate.process import Simulated


@dataclass(frozen=True)
class Model:
    draw: Callable[[np.random.Generator, int, int], Simulated]
    order: int | None  #: None where no finite order exists
    patients: int = 6
    steps: int = 450


MODELS = {
    "model1-p3": Model(partial(paper.model_1, p=3), 2),
    "model1-p6": Model(partial(paper.model_1, p=6), 2),
    "model2-p3": Model(partial(paper.model_2, p=3), 2),
    "model2-p6": Model(partial(paper.model_2, p=6), 2),
    "ohio-mimic": Model(paper.ohio_mimic, 2),
    "noise": Model(controls.noise, 1),
    "lag1": Model(partial(paper.model_1, p=3, lag=1), 1),
    "lag3": Model(partial(paper.model_1, p=3, lag=3), 3),
    "lag5": Model(partial(paper.model_1, p=3, lag=5), 5),
    "persistent": Model(controls.persistent, 1),
    "own-baseline": Model(controls.own_baseline, 1),
    "volatile": Model(controls.volatile, 1),
    "sign-flip": Model(controls.sign_flip, 2),
    "too-long": Model(controls.too_long, 8),
    "daily-rhythm": Model(controls.daily_rhythm, 1),
    "zhou-var": Model(literature.autoregression, 3, 1, 1000),
    "zhou-threshold": Model(partial(literature.autoregression, threshold=True), 3, 1, 1000),
    "zhou-arch": Model(literature.arch, 3, 1, 2000),
    "shi-glucose": Model(literature.glucose, 4, 10, 1334),
    "tiger": Model(literature.tiger, None, 200, 20),
    "tiger-revealed": Model(partial(literature.tiger, revealed=True), 1, 200, 20),
}


def find_model(name: str) -> Model:
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose from: {', '.join(MODELS)}.")
    return MODELS[name]


def simulate(name: str, patients: int | None = None, steps: int | None = None, seed: int = 0) -> Simulated:
    """Draw `states`, `actions` and `context` from a named model. Models and sizes share no random numbers."""
    model = find_model(name)
    patients = model.patients if patients is None else patients
    steps = model.steps if steps is None else steps
    if min(patients, steps) < 1 or seed < 0:
        raise InputError(
            f"patients and steps must be 1 or more and seed 0 or more; got {patients}, {steps}, {seed}."
        )
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), patients, steps])
    return model.draw(rng, patients, steps)
