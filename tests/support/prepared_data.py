"""A process of order 1, and the ways of preparing it that make it look longer."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

OWN = 'preset = "none"\nmax_order = 3\nreach = 1\nsplits = 2\ngiven = []\n'
VARIABLES = '[variables]\npulse = {}\ndose = { role = "action" }\n'


def process(seed=0, patients=8, steps=400, slopes=(0.7,), effects=(1.0,)):
    """States and actions (N, T). `slopes` and `effects` are those of the lags 1, 2, ..."""
    rng = np.random.default_rng(seed)
    states, actions = rng.normal(size=(patients, steps)), rng.integers(0, 2, (patients, steps)).astype(float)
    for t in range(2, steps):
        states[:, t] += sum(slope * states[:, t - lag] for lag, slope in enumerate(slopes, 1))
        states[:, t] += sum(effect * actions[:, t - lag] for lag, effect in enumerate(effects, 1))
    return states, actions


def carried_forward(states, share=0.7):
    measured = np.random.default_rng(1).random(states.shape) > share
    latest = np.maximum.accumulate(measured * np.arange(states.shape[1]), axis=1)
    return np.take_along_axis(states, latest, axis=1)


def write_table(folder, states, actions, minutes=60, variables=VARIABLES):
    """A cohort of `pulse` and `dose`, with a row every so many minutes."""
    patients, steps = states.shape
    times = [datetime(2031, 3, 1) + timedelta(minutes=minutes * row) for row in range(steps)]
    columns = {"pulse": (80 + 5 * states.ravel()).round(3), "dose": actions.ravel()}
    ids = np.repeat([f"p{j}" for j in range(patients)], steps)
    folder.mkdir(parents=True, exist_ok=True)
    pl.DataFrame({"patient": ids, "time": times * patients, **columns}).write_csv(folder / "ward.csv")
    (folder / "mdp-order.toml").write_text(OWN + variables)
    return folder
