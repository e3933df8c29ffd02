"""Finds readings that were carried forward or interpolated. Both look like memory to the estimator."""

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from orderlib.cohort.events import Ledger
from orderlib.cohort.variables import Variable
from orderlib.phrases import listed, printable

#: A run counts as filled in when the patient's other readings make it this unlikely.
_CHANCE = 1e-4
#: Real sensors drift smoothly, so only this share of filled-in readings, or one run this long, is told.
_SHARE = 0.02
_LONG_RUN = 36
#: Where this share of all readings goes on as the last ones did, a slower series was put on a finer grid.
_MOSTLY = 0.45
#: A line that was rounded afterwards shows only over this many readings.
_ROUNDED_LINE = 24
_LEAST_READINGS = 24
#: A score with fewer values repeats itself by nature.
_LEAST_VALUES = 15

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]


def warn_of_filled_stretches(readings: pl.DataFrame, variable: Variable, ledger: Ledger) -> None:
    """Look for flat and for straight stretches in readings that are sorted by patient and time."""
    flat, straight = [], []
    series = readings.group_by("patient", maintain_order=True).agg("value")
    for patient, column in zip(series["patient"], series["value"], strict=True):
        values = column.to_numpy()
        distinct = np.unique(values)
        if len(values) < _LEAST_READINGS or len(distinct) < _LEAST_VALUES:
            continue
        change = np.diff(values)
        # A sensor at its limit is flat for a reason.
        is_flat = (change == 0) & (values[1:] > distinct[0]) & (values[1:] < distinct[-1])
        is_straight = (change[1:] != 0) & (np.abs(np.diff(change)) <= 0.05 * np.abs(change[1:]))
        on_line = _on_rounded_line(values, resolution=float(np.median(np.diff(distinct))))
        if share := _filled_share(is_flat, _in_unlikely_run(is_flat)):
            flat.append(f"{printable(patient, 40)} ({share:.0%})")
        if share := _filled_share(is_straight, _in_unlikely_run(is_straight) | on_line[2:]):
            straight.append(f"{printable(patient, 40)} ({share:.0%})")
    for found, looks in (
        (flat, "flat stretches that look carried forward"),
        (straight, "straight stretches that look interpolated"),
    ):
        if found:
            ledger.warn(
                f"{variable.name} has {looks}: {listed(found)}. Filled-in values fake memory. "
                "Use the readings as measured, and leave the gaps empty."
            )


def _runs(flags: Flags) -> NDArray[np.intp]:
    """The lengths of the runs of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def _in_unlikely_run(flags: Flags) -> Flags:
    """The flags that lie in a run too long for chance."""
    lengths = _runs(flags)
    # Runs are judged by the short ones, since those in question would excuse themselves.
    goes_on = (np.sum((lengths > 1) & (lengths < 4)) + 1) / (np.sum(lengths < 4) + 4)
    chance = min(max(goes_on, float(flags.mean()), 0.1), 0.6)
    unlikely = np.zeros_like(flags)
    unlikely[flags] = np.repeat(lengths * np.log(chance) <= np.log(_CHANCE), lengths)
    return unlikely


def _on_rounded_line(values: Values, resolution: float) -> Flags:
    """The readings in a sloping stretch whose changes, over any distance, differ by rounding alone."""
    windows = sliding_window_view(values, _ROUNDED_LINE)
    smooth = np.abs(np.diff(values, 2)) <= 1.01 * resolution
    starts = np.flatnonzero(np.convolve(smooth, np.ones(_ROUNDED_LINE - 2), "valid") == _ROUNDED_LINE - 2)
    starts = starts[np.abs(windows[starts, -1] - windows[starts, 0]) > 3 * resolution]
    for distance in (1, 2, 3, 5, 8, 12):
        changes = windows[starts, distance:] - windows[starts, :-distance]
        starts = starts[np.ptp(changes, axis=1) <= 1.01 * resolution]
    on_line = np.zeros(len(values), dtype=bool)
    on_line[starts[:, None] + np.arange(_ROUNDED_LINE)] = True
    return on_line


def _filled_share(flags: Flags, filled: Flags) -> float:
    """The share of readings to report, or 0 where there is too little to speak of."""
    if flags.mean() > _MOSTLY:
        return float(flags.mean())
    if filled.mean() >= _SHARE or _runs(filled).max(initial=0) >= _LONG_RUN:
        return max(float(filled.mean()), 0.01)
    return 0.0
