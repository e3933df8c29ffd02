"""Invented patients, and states that are frozen without being selected."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from orderlib import OrderWarning, read_cohort
from orderlib.state.recorded import Recorded
from orderlib.state.selection import Timing, freeze

START = datetime(2031, 3, 3)
COLUMNS = {"patient": "id", "time": "time"}


def visits(seed=0, patients=3, steps=30, holes=0.1):
    """An hourly frame with holes, a few-valued state and a category."""
    random, n = np.random.default_rng(seed), patients * steps
    x, y = np.where(random.random((2, n)) < holes, np.nan, random.normal(size=(2, n)))
    return pl.DataFrame(
        {
            "id": np.repeat(np.arange(patients), steps),
            "time": [START + timedelta(hours=t) for t in range(steps)] * patients,
            "x": x,
            "y": y,
            "stage": np.cumsum(random.random(n) < 0.3) % 3.0,
            "ward": random.choice(["east", "west", "north"], n),
            "dose": random.normal(size=n),
        }
    )


def frozen(lags, *data, summaries=(), **described):
    recorded = Recorded.of_arrays(*data, **described)
    return freeze(recorded, recorded.states[:1], lags, summaries, Timing())


def frozen_on(loaded, lags, summaries=()):
    timing = Timing.of(loaded.cohort, loaded.settings)
    recorded = Recorded.of_cohort(loaded.cohort.paired(timing.moved), loaded.settings)
    return freeze(recorded, recorded.states[:1], lags, summaries, timing)


def named(state, rows):
    return dict(zip(state.columns, rows.T, strict=True))


def ward_events(seed=0, patients=3, hours=60):
    """Each hour has a dose at ten past, and readings at half past."""
    random, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        rows.append((f"p{patient}", START + timedelta(minutes=30), "age", str(50 + patient)))
        for hour in range(hours):
            values = [(10, "dose", random.integers(1, 9)), (30, "pressure", round(random.normal(80, 5), 2))]
            values += [(30, "rhythm", random.choice(["sinus", "paced"]))]
            values += [(30, "lactate", round(random.uniform(1, 4), 2))] * (hour % 5 == 1)
            rows += [
                (f"p{patient}", START + timedelta(hours=hour, minutes=minute), name, str(value))
                for minute, name, value in values
            ]
    return pl.DataFrame(rows, schema=["patient", "time", "variable", "value"], orient="row")


def read_ward(events, folder, changes=None, **settings):
    variables = {
        "pressure": {},
        "age": {},
        "rhythm": {"category": True},
        "lactate": {"aggregation": "last", "carry": True},
        "dose": {"role": "action", "aggregation": "sum"},
    }
    events.write_csv(folder / "ward.csv", datetime_format="%Y-%m-%d %H:%M:%S")
    with warnings.catch_warnings(action="ignore", category=OrderWarning):
        config = {"preset": "none", "variables": variables | (changes or {})} | settings
        return read_cohort(folder / "ward.csv", config)
