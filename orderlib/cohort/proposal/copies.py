"""Find columns that only repeat the time or another column. As states they would fake or hide memory."""

import numpy as np

from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import Column, share, varying_share
from orderlib.cohort.proposal.keys import NEARLY_ALL, Keys

OF_TIME = "a copy of the time, or set by it"
#: Fewer rows than this can agree by chance.
_ENOUGH = 10


def copies_among(columns: list[Column], keys: Keys) -> dict[Column, str]:
    """Map each column that is a copy to a description of what it copies."""
    order = np.argsort(keys.moments, kind="stable")
    follows = (np.diff(keys.series[order]) == 0) & (np.diff(keys.moments[order]) != 0)
    before, after = order[:-1][follows], order[1:][follows]
    clocks = [each for each in columns if _runs_with_time(each, keys, before, after)]
    found = dict.fromkeys(clocks, OF_TIME)
    times = [keys.time.codes, *(each.codes for each in (keys.beep, *clocks) if each)]
    ranks: dict[bytes, Column] = {}
    for column in columns:
        if column in found:
            continue
        if any(_is_set_by(column, codes, keys) for codes in times):
            found[column] = OF_TIME
        elif column.known.sum() >= 3 * _ENOUGH:
            first = ranks.setdefault(column.codes.tobytes(), column)
            if first is not column and not column.is_unique:
                found[column] = f"the same as {first.name}, on another scale"
    kept = [each for each in columns if each not in found and each.kind == "number"]
    if len(before) >= _ENOUGH:
        earlier = {each.numbers[before].tobytes(): each for each in kept}
        for column in kept:
            if (lagged := earlier.get(column.numbers[after].tobytes(), column)) is not column:
                found[column] = f"{lagged.name} of the step before"
    return found


def _is_set_by(column: Column, times: np.ndarray, keys: Keys) -> bool:
    """Whether everyone has the same value at the same time."""
    rows = column.known & (times >= 0)
    repeats = int(rows.sum()) - len(np.unique(times[rows]))
    return (
        keys.owner.count > 2 and repeats >= max(_ENOUGH, rows.sum() / 2) and not varying_share(column, times)
    )


def _runs_with_time(column: Column, keys: Keys, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a column is another clock.

    Growth rises too, so it must keep exact pace or have a time's name.
    """
    if names.says(names.CALENDAR, column.name) or names.says(names.BEEP, column.name):
        return True
    is_named = names.says(names.TIME, column.name)
    if column.kind != "number":
        return is_named and share(column.codes[after] != column.codes[before]) > NEARLY_ALL
    changes = column.numbers[after] - column.numbers[before]
    known = ~np.isnan(changes)
    changes, gaps = changes[known], (keys.time.values[after] - keys.time.values[before])[known]
    if len(changes) < 2 or not changes.any() or column.distinct < 3:
        return False
    moves = changes[changes != 0]
    if is_named and max(share(moves > 0), share(moves < 0)) >= NEARLY_ALL:
        return True
    pace = changes[gaps > 0] / gaps[gaps > 0]
    keeps_pace = (
        len(pace) > 0 and share(np.abs(pace - np.median(pace)) < 0.005 * np.abs(np.median(pace))) > 0.9
    )
    return keeps_pace or share(changes == 1) >= NEARLY_ALL
