"""Every simulated model by name, with its true order and its usual size."""

import zlib
from functools import partial

import numpy as np

from orderlib.errors import InputError
from orderlib.simulate import cohorts, controls, held_out, literature, paper, pitfalls
from orderlib.simulate.process import Model, Simulated

_COHORTS = {
    "missing-10": Model(partial(cohorts.missing, p=4, share=0.1), 2, 12, 450, sufficient=2),
    "missing-25": Model(partial(cohorts.missing, p=3, share=0.25), 2, 12, 900, sufficient=2),
    "sparse-lab": Model(partial(cohorts.missing, p=4, share=(0, 0, 0, 0.85)), 2, 200, 48, sufficient=2),
    "eight-visits": Model(partial(cohorts.linear, p=3, weights={1: 0.5, 2: 0.3}), 2, 2000, 8, sufficient=2),
    "short-own-level": Model(partial(cohorts.own_level, weights={1: 0.5}), 1, 600, 18, given=("level",)),
    "short-own-level-2": Model(
        partial(cohorts.own_level, weights={1: 0.5, 2: -0.3}), 2, 600, 18, given=("level",), sufficient=2
    ),
    "own-dynamics": Model(cohorts.own_dynamics, 1, 40, 900, given=("dynamics",)),
    "wide": Model(cohorts.wide, 1, 500, 20),
    "wide-one-late": Model(cohorts.wide_one_late, 3, 500, 20, sufficient=3),
    "decaying": Model(partial(cohorts.linear, p=2, weights={1: 0.35, 2: 0.35, 3: 0.12}), 3, 20, 900),
    "two-clocks": Model(
        partial(cohorts.linear, p=2, weights={1: 0.4, 2: (-0.7, 0), 4: (0, 0.25)}), 4, 20, 900, sufficient=4
    ),
    "slow-drug": Model(cohorts.slow_drug, 4, 20, 900),
    "sticky": Model(cohorts.sticky, 1, 12, 450),
    "regime-change": Model(cohorts.regime_change, None, 12, 450, given=("trend",)),
    "sensor-noise": Model(cohorts.sensor_noise, None, 12, 450),
}
_PITFALLS = {
    "sign-in-range": Model(pitfalls.sign_in_range, 2, 12, 450, sufficient=2),
    "skewed-labs": Model(pitfalls.skewed_labs, 1, 150, 12),
    "small-trial": Model(pitfalls.small_trial, 1, 40, 12, given=("level",)),
    "time-in-state": Model(pitfalls.time_in_state, 1, 1500, 14, given=("duration",)),
    "bursty-visits": Model(pitfalls.bursty_visits, 1, 300, 20, given=("spacing",)),
    "wide-few-rows-40": Model(partial(pitfalls.wide_second_lag, p=40), 2, 10, 50, sufficient=2),
    "wide-few-rows-60": Model(partial(pitfalls.wide_second_lag, p=60), 2, 10, 50, sufficient=2),
    "very-wide": Model(partial(pitfalls.wide_second_lag, p=300), 2, 100, 50, sufficient=2),
}
COHORTS = tuple(_COHORTS)
PITFALLS = tuple(_PITFALLS)
HELD_OUT = tuple(held_out.MODELS)

MODELS = {
    "model1-p3": Model(partial(paper.model_1, p=3), 2, sufficient=2),
    "model1-p6": Model(partial(paper.model_1, p=6), 2, sufficient=2),
    "model2-p3": Model(partial(paper.model_2, p=3), 2, sufficient=2),
    "model2-p6": Model(partial(paper.model_2, p=6), 2, sufficient=2),
    "ohio-mimic": Model(paper.ohio_mimic, 2, sufficient=2),
    "noise": Model(controls.noise, 1),
    "lag1": Model(partial(paper.model_1, p=3, lag=1), 1),
    "lag3": Model(partial(paper.model_1, p=3, lag=3), 3, sufficient=3),
    "lag5": Model(partial(paper.model_1, p=3, lag=5), 5, sufficient=5),
    "persistent": Model(controls.persistent, 1),
    "own-baseline": Model(controls.own_baseline, 1, given=("level",)),
    "volatile": Model(controls.volatile, 1),
    "sign-flip": Model(controls.sign_flip, 2, sufficient=2),
    "too-long": Model(controls.too_long, 8, sufficient=8),
    "daily-rhythm": Model(controls.daily_rhythm, 1),
    "zhou-var": Model(literature.autoregression, 3, 1, 1000, sufficient=3),
    "zhou-threshold": Model(partial(literature.autoregression, threshold=True), 3, 1, 1000, sufficient=3),
    "zhou-arch": Model(literature.arch, 3, 1, 2000, sufficient=1),
    "shi-glucose": Model(literature.glucose, 4, 10, 1334, sufficient=3),
    "tiger": Model(literature.tiger, None, 200, 20, given=("level",)),
    "tiger-revealed": Model(partial(literature.tiger, revealed=True), 1, 200, 20),
    **_COHORTS,
    **_PITFALLS,
    **held_out.MODELS,
}


def find_model(name: str) -> Model:
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose from: {', '.join(MODELS)}.")
    return MODELS[name]


def simulate(name: str, patients: int | None = None, steps: int | None = None, seed: int = 0) -> Simulated:
    """Draw a cohort from a model whose order is known.

    Different models and sizes share no random numbers.

    Args:
        name: A key of `MODELS`.
        patients, steps: The size of the cohort. The default is the model's usual size.
        seed: Seeds the draw.

    Returns:
        An object with the arrays `states` (N, T, p), `actions` (N, T) and `context` (N, T, c). The last two
            are None where the model has none.

    Example:
        >>> from orderlib.simulate import MODELS, simulate
        >>> simulate("lag3", patients=6, steps=450).states.shape
        (6, 450, 3)
        >>> MODELS["lag3"].order
        3
    """
    model = find_model(name)
    patients = model.patients if patients is None else patients
    steps = model.steps if steps is None else steps
    if min(patients, steps) < 1 or seed < 0:
        raise InputError(
            f"patients and steps must be 1 or more and seed 0 or more; got {patients}, {steps}, {seed}."
        )
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), patients, steps])
    return model.draw(rng, patients, steps)
