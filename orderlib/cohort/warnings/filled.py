"""Finds readings that were carried forward or interpolated. Both look like memory to the estimator."""

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from orderlib.cohort.notes import (
    PATIENTS,
    Notes,
    warning,
)
from orderlib.cohort.variables import Variable
from orderlib.phrases import printable

#: A run counts as filled in when the patient's other readings make it this unlikely.
_CHANCE = 1e-4
#: Real sensors drift smoothly, so a warning needs this share of filled-in readings, or one run this long.
LEAST_FILLED = 0.02
_LONG_RUN = 36
#: If this share of all readings is flat or on a line, a slower series was probably put on a finer grid.
_MOSTLY = 0.45
#: A line that was rounded afterwards shows only over this many readings.
_ROUNDED_LINE = 24
_LEAST_READINGS = 24
#: A score with fewer distinct values repeats itself naturally.
_LEAST_VALUES, _LEAST_POOLED_VALUES = 15, 50
#: A count or a rounded score stands still in over _COARSE of its steps, and makes over _CREEPING of its moves
#: by one unit. A value that was carried forward catches up by more than _JUMP units.
_COARSE, _CREEPING, _JUMP = 0.3, 0.6, 3.5

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]
Counts = NDArray[np.intp]


def filled_stretches(readings: pl.DataFrame, variable: Variable) -> Notes:
    """Look for flat and for straight stretches in readings that are sorted by patient and time."""
    patient, time = pl.col("patient"), pl.col("time")
    readings = readings.filter(((time != time.shift()) | (patient != patient.shift())).fill_null(True))
    patients = readings.group_by("patient", maintain_order=True).len()
    values, lengths = readings["value"].to_numpy(), patients["len"].to_numpy().astype(np.intp)
    alone, straight = _judged_alone(values, lengths), np.zeros(len(lengths))
    for number, series in alone.items():
        straight[number] = _straight_share(series)
    notes = Notes()
    for shares, looks in (
        (_carried_shares(values, lengths, alone), "flat stretches that look carried forward"),
        (straight, "straight stretches that look interpolated"),
    ):
        found = zip(patients["patient"].filter(shares > 0), shares[shares > 0], strict=True)
        if named := [f"{printable(patient, 40)} ({share:.0%})" for patient, share in found]:
            notes += warning(
                f"{variable.name} has {looks}: {PATIENTS}. Filled-in values fake memory. "
                "Use the readings as measured, and leave the gaps empty. "
                "A value that a device sets, as a ventilator does, may look the same and can stay.",
                patients=named,
            )
    return notes


def carried_shares(values: Values, lengths: Counts) -> Values:
    """Compute the share of each concatenated series that looks carried forward, or 0 if it is negligible."""
    return _carried_shares(values, lengths, _judged_alone(values, lengths))


def _carried_shares(values: Values, lengths: Counts, alone: dict[int, Values]) -> Values:
    pooled = np.ones(len(lengths), dtype=bool)
    pooled[list(alone)] = False
    shares = np.zeros(len(lengths))
    shares[pooled] = _pooled_flat_shares(values[np.repeat(pooled, lengths)], lengths[pooled])
    shares[~pooled] = [_flat_share(series) for series in alone.values()]
    return shares


def _judged_alone(values: Values, lengths: Counts) -> dict[int, Values]:
    """Return the series that are long and varied enough to judge singly, keyed by their position."""
    ends = np.cumsum(lengths)
    long = {j: values[ends[j] - lengths[j] : ends[j]] for j in np.flatnonzero(lengths >= _LEAST_READINGS)}
    return {int(j): series for j, series in long.items() if len(np.unique(series)) >= _LEAST_VALUES}


def _resolution(distinct: Values) -> float:
    return float(np.median(np.diff(distinct)))


def _is_flat(values: Values, distinct: Values) -> Flags:
    """Flag repeats of the previous value, except at a sensor's limits or at 0, where they are natural."""
    later = values[1:]
    return (np.diff(values) == 0) & (later > distinct[0]) & (later < distinct[-1]) & (later != 0)


def _flat_share(values: Values) -> float:
    distinct, moves = np.unique(values), np.abs(np.diff(values))
    is_coarse = np.mean(moves == 0) > _COARSE
    if is_coarse and np.mean(moves[moves > 0] < 1.5 * _resolution(distinct)) > _CREEPING:
        return 0.0
    is_flat = _is_flat(values, distinct)
    return _filled_share(is_flat, _in_unlikely_run(is_flat))


def _pooled_flat_shares(values: Values, lengths: Counts) -> Values:
    """Judge short series together. They look carried forward if they mostly stand still and then jump."""
    distinct = np.unique(values)
    if len(distinct) >= _LEAST_POOLED_VALUES:
        series = np.repeat(np.arange(len(lengths)), lengths)
        within = np.diff(series) == 0
        flats, moves = _is_flat(values, distinct) & within, np.abs(np.diff(values))[within]
        jumps = moves[moves > 0]
        is_still = flats.sum() > _MOSTLY * len(moves)
        if is_still and len(jumps) >= _LEAST_READINGS and np.median(jumps) > _JUMP * _resolution(distinct):
            return np.bincount(series[1:][flats], minlength=len(lengths)) / np.maximum(lengths - 1, 1)
    return np.zeros(len(lengths))


def _straight_share(values: Values) -> float:
    change = np.diff(values)
    is_straight = (change[1:] != 0) & (np.abs(np.diff(change)) <= 0.05 * np.abs(change[1:]))
    on_line = _on_rounded_line(values, _resolution(np.unique(values)))
    return _filled_share(is_straight, _in_unlikely_run(is_straight) | on_line[2:])


def _runs(flags: Flags) -> Counts:
    """The lengths of the runs of true flags."""
    padded = np.zeros(len(flags) + 2, dtype=bool)
    padded[1:-1] = flags
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges[1::2] - edges[::2]


def _in_unlikely_run(flags: Flags) -> Flags:
    """Keep the flags that lie in a run too long to be due to chance."""
    lengths = _runs(flags)
    if lengths.max(initial=0) < 4:  # Never unlikely enough.
        return np.zeros_like(flags)
    # The chance that a run goes on is estimated from short runs, since the suspect ones would inflate it.
    goes_on = (np.sum((lengths > 1) & (lengths < 4)) + 1) / (np.sum(lengths < 4) + 4)
    chance = min(max(goes_on, float(flags.mean()), 0.1), 0.6)
    unlikely = np.zeros_like(flags)
    unlikely[flags] = np.repeat(lengths * np.log(chance) <= np.log(_CHANCE), lengths)
    return unlikely


def _on_rounded_line(values: Values, resolution: float) -> Flags:
    """Flag the readings in a sloping stretch that is a straight line up to rounding."""
    on_line = np.zeros(len(values), dtype=bool)
    smooth = np.abs(np.diff(values, 2)) <= 1.01 * resolution
    if _runs(smooth).max(initial=0) < _ROUNDED_LINE - 2:
        return on_line
    windows = sliding_window_view(values, _ROUNDED_LINE)
    starts = np.flatnonzero(np.convolve(smooth, np.ones(_ROUNDED_LINE - 2), "valid") == _ROUNDED_LINE - 2)
    starts = starts[np.abs(windows[starts, -1] - windows[starts, 0]) > 3 * resolution]
    for distance in (1, 2, 3, 5, 8, 12):
        changes = windows[starts, distance:] - windows[starts, :-distance]
        starts = starts[np.ptp(changes, axis=1) <= 1.01 * resolution]
    on_line[starts[:, None] + np.arange(_ROUNDED_LINE)] = True
    return on_line


def _filled_share(flags: Flags, filled: Flags) -> float:
    """The share of readings to report, or 0 where there is too little to speak of."""
    if flags.mean() > _MOSTLY:
        return float(flags.mean())
    if filled.mean() >= LEAST_FILLED or _runs(filled).max(initial=0) >= _LONG_RUN:
        return max(float(filled.mean()), 0.01)
    return 0.0
