"""Finds wild values: isolated outliers, such as typing errors, far beyond a variable's other values."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from orderlib.panel.arrays import Series
from orderlib.phrases import counted, printable

#: Up to this many outliers are found even if they mask each other. A tail needs as many other values.
MOST_MASKED = 12
#: A tail is taken to grow at least by this factor from its 90% quantile to its 99% quantile.
LEAST_GROWTH = 2.0
#: A value is wild if it lies beyond the 99% quantile by the tail's growth to this power.
POWER = 3.0


def wild_rows(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Find the rows of one variable's wild values. `series` numbers each row's series."""
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        return rows
    values, series = values[rows], series[rows]
    deviation = values - np.median(values)
    distance = np.abs(deviation)
    far = np.zeros(len(rows), dtype=bool)
    for side in (deviation < 0, deviation > 0):
        # A side with few values borrows the other's tail.
        tail = side if side.sum() > 2 * MOST_MASKED else deviation != 0
        far |= side & (distance > _limit(np.sort(distance[tail])))
    # Two or three distinct values have no tail, so a further one is just rare.
    if not far.any() or len(np.unique(values[~far])) <= 3:
        return rows[:0]
    return rows[[at for at in np.flatnonzero(far).tolist() if _is_isolated(at, distance, series)]]


def _limit(distances: np.ndarray) -> float:
    """The distance from the median beyond which a value is wild, given the sorted distances of a tail.

    As in Rosner's test for many outliers, the largest are set aside, first a dozen and then ever fewer,
    until all of them lie beyond the limit that the rest give.
    """
    for rest in range(max(len(distances) - MOST_MASKED, MOST_MASKED), len(distances)):
        d90, d99 = distances[int(0.9 * rest)], distances[int(0.99 * rest)]
        limit = d99 * max(d99 / d90, LEAST_GROWTH) ** POWER
        if distances[rest] > limit:
            return float(limit)
    return np.inf


def _is_isolated(at: int, distance: np.ndarray, series: np.ndarray) -> bool:
    """Tell whether a value dwarfs its two neighbours on each side, except one that may be wild too."""
    near = [j for j in (at - 2, at - 1, at + 1, at + 2) if 0 <= j < len(series) and series[j] == series[at]]
    return not near or bool(distance[at] > LEAST_GROWTH**POWER * np.sort(distance[near])[-2:][0])


def wild_warning(name: str, places: Sequence[str], cure: str) -> str:
    """Word the warning. It quotes no reading, so it may go to a tracking server."""
    more = f"; and {len(places) - MOST_MASKED:,} more" if len(places) > MOST_MASKED else ""
    return (
        f"{printable(name, 60)} has {counted(len(places), 'wild value')}, far beyond all its others: "
        f"{'; '.join(places[:MOST_MASKED])}{more}. The estimate takes such values as missing. {cure}"
    )


def without_wild(parts: Sequence[Series], categories: Collection[str]) -> tuple[list[Series], list[str]]:
    """Replace wild values with NaN, and return a warning for each variable that had some."""
    lengths = np.array(parts[0].lengths)
    series, starts = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - lengths
    cleaned, warnings = [replace(part, values=part.values.copy()) for part in parts], []
    for part in cleaned:
        for name, values in zip(part.names, part.values.T, strict=True):
            if name not in categories and len(rows := wild_rows(values, series)):
                values[rows] = np.nan
                places = [f"series {series[row]}, row {row - starts[series[row]]}" for row in rows]
                cure = "Correct them, or put NaN in their place. Series and rows count from 0."
                warnings.append(wild_warning(name, places, cure))
    return cleaned, warnings
