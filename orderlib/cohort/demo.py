"""Simulate a cohort of order 2, and write it as OhioT1DM XML.

Hour by hour, mean glucose depends on its last two values and on the last two hours' meals, exercise and
bolus level. Meals and exercise come at random, with no daily rhythm, and the bolus answers the present
hour alone. So the hourly table has order 2 exactly. Readings are then laid around each hour's mean.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orderlib.cohort.layouts.ohio import TIME_FORMAT
from orderlib.cohort.variables import DIABETES
from orderlib.files import whole_file

PATIENTS = 12
_START = datetime(2031, 3, 3)
_READINGS_AN_HOUR = 12
_LEVELS = next(variable.levels for variable in DIABETES if variable.role == "action")

Array = NDArray[np.float64]
#: The hour of an event, its section and its attributes.
Event = tuple[int, str, str]


@dataclass(frozen=True)
class _Hours:
    glucose: Array
    carbs: Array
    exercise: Array
    bolus: Array


def write_demo(folder: Path, seed: int = 0) -> None:
    """Write a training and a testing file for each of twelve invented patients."""
    for number in range(PATIENTS):
        rng = np.random.default_rng([seed, number])
        count = 24 * int(rng.integers(19, 24))
        events = _events(_simulate(count, rng), rng)
        patient, release, cut = 901 + number, ("2018", "2020")[number % 2], int(0.8 * count)
        parts = {
            "train": [event for event in events if event[0] < cut],
            "test": [event for event in events if event[0] >= cut],
        }
        for name, part in parts.items():
            with whole_file(Path(folder) / release / name / f"{patient}-ws-{name}ing.xml") as path:
                path.write_text(_xml(patient, part), encoding="utf-8")


def _simulate(count: int, rng: np.random.Generator) -> _Hours:
    carbs = np.where(rng.random(count) < 0.17, rng.integers(3, 19, count) * 5.0, 0.0)
    exercise = np.where(rng.random(count) < 0.05, rng.integers(2, 9, count) / 2, 0.0)
    usual = rng.uniform(145, 160)
    glucose, bolus, level = np.full(count, usual), np.zeros(count), np.zeros(count)
    for now in range(1, count - 1):
        dose = carbs[now] / 9 * rng.uniform(0.6, 1.3) * (rng.random() < 0.9)
        if glucose[now] > 190 and rng.random() < 0.35:
            dose += (glucose[now] - 140) / 35
        bolus[now] = round(dose, 1)
        level[now] = np.searchsorted(_LEVELS, bolus[now])
        momentum = 1.15 * (glucose[now] - usual) - 0.55 * (glucose[now - 1] - usual)
        meals = 0.42 * carbs[now] + 0.08 * carbs[now - 1]
        lowering = 8.0 * level[now] + 5.0 * level[now - 1] + 3.0 * exercise[now]
        glucose[now + 1] = np.clip(usual + momentum + meals - lowering + rng.normal(0, 13), 50, 380)
    return _Hours(glucose, carbs, exercise, bolus)


def _readings(means: Array, rng: np.random.Generator) -> Array:
    """Draw a smooth trace of shape (hours, 12) whose hourly means are `means`, up to rounding."""
    hours = np.arange(len(means))
    times = (np.arange(len(means) * _READINGS_AN_HOUR) + 0.5) / _READINGS_AN_HOUR - 0.5
    trace = rng.normal(0, 1.5, (len(means), _READINGS_AN_HOUR))
    for _ in range(12):
        trace += np.interp(times, hours, means - trace.mean(axis=1)).reshape(trace.shape)
    return np.clip(np.round(trace), 40, 400)


def _stamp(hour: int, minute: int = 0) -> str:
    return (_START + timedelta(hours=hour, minutes=minute)).strftime(TIME_FORMAT)


def _events(hours: _Hours, rng: np.random.Generator) -> list[Event]:
    count = len(hours.glucose)
    events: list[Event] = []
    sensor_changes = rng.integers(24, count - 24, 3)
    for hour, readings in enumerate(_readings(hours.glucose, rng)):
        if not any(0 <= hour - change < 3 for change in sensor_changes):
            for index, reading in enumerate(readings):
                events.append((hour, "glucose_level", f'ts="{_stamp(hour, 5 * index)}" value="{reading:g}"'))
        now = _stamp(hour, int(rng.integers(0, 30)))
        if hours.carbs[hour]:
            kind = "Snack" if hours.carbs[hour] < 35 else "Meal"
            events.append((hour, "meal", f'ts="{now}" type="{kind}" carbs="{hours.carbs[hour]:g}"'))
        if hours.bolus[hour]:
            dose = f'type="normal" dose="{hours.bolus[hour]:g}"'
            events.append((hour, "bolus", f'ts_begin="{now}" ts_end="{now}" {dose}'))
        if hours.exercise[hour]:
            events.append(
                (hour, "exercise", f'ts="{now}" intensity="{2 * hours.exercise[hour]:g}" duration="30"')
            )
        if hour % 6 == 0:
            events.append((hour, "basal", f'ts="{_stamp(hour)}" value="{0.8 + 0.1 * (hour // 6 % 4):.1f}"'))
        if hours.glucose[hour] < 70:
            events.append((hour, "temp_basal", f'ts_begin="{now}" ts_end="{_stamp(hour + 1)}" value="0.0"'))
    return events


def _xml(patient: int, events: list[Event]) -> str:
    lines = [f'<patient id="{patient}" weight="99" insulin_type="Humalog" simulated="true">']
    for section in ("glucose_level", "basal", "temp_basal", "bolus", "meal", "exercise"):
        lines.append(f"\t<{section}>")
        lines += [f"\t\t<event {attributes}/>" for _, name, attributes in events if name == section]
        lines.append(f"\t</{section}>")
    return "\n".join([*lines, "</patient>", ""])
