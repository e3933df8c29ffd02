"""Find numbers that are missing-value codes. Warnings quote only codes from a fixed list, never a reading."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orderlib.cohort.notes import NUMBER, PATIENTS, Notes, total, warning_of
from orderlib.cohort.settings import variable_key
from orderlib.cohort.variables import Variable

_NINES = (99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9)
#: Questionnaires also have codes for "refused", "not known" and "does not apply".
_LONG_CODES = (*_NINES, 77, 88, 97, 98, 666, 777, 888, 996, 997, 998, 7777, 8888, 9997, 9998, 88888)
_DIGITS = (7, 8, 9)
_NEGATIVE_CODES = (-1, *(-code for code in (*_DIGITS, *_LONG_CODES)), -32768)
#: Fewer values do not show what is far from the others.
_LEAST_VALUES = 10
#: A value that occurs this often is not just a chance value in the tail.
_REPEATED, _FREQUENT = 3, 10
#: A code amid real values must be this many times as frequent as any value within 10% of it.
_SPIKE = 5
#: If a larger share of the values is 0, then 0 is a real value, such as no activity.
_MOST_ZEROS = 0.3

Values = NDArray[np.float64]
Counts = NDArray[np.int64]


def missing_codes(rows: pl.DataFrame, variable: Variable) -> Notes:
    """Warn of numbers that look like missing-value codes. `rows` has each `value` as the file wrote it."""
    tally = rows.drop_nulls("value").group_by("value").len().sort("value")
    values, counts = tally["value"].to_numpy(), tally["len"].to_numpy().astype(np.int64)
    if counts.sum() < _LEAST_VALUES:
        return Notes()
    # A code in single precision is off in its last digits.
    values, codes = np.where(np.abs(values) > 1, values.round(3), values), list[float]()
    for find in (_above, _below, _above, _within, _zero):
        rest = ~np.isin(values, codes)
        codes += find(values[rest], counts[rest], variable)
    return total(
        warning_of(
            rows.filter(pl.col("value").is_in(tally["value"].filter(values == code).implode())),
            f"{variable.name} has {NUMBER} of {code + 0:g}, unlike its others ({PATIENTS}). If that is a "
            f"code for no value, it distorts the estimate: leave it out of {variable_key(variable.name)}"
            ".range, or list it in the setting missing, which holds for every variable.",
        )
        for code in sorted(codes)
    )


def _above(values: Values, counts: Counts, variable: Variable) -> list[float]:
    """The codes among the highest values, beyond a gap."""
    for at in _last_run(values, (*_LONG_CODES, *_DIGITS)):
        if values[at] in _DIGITS:  # Only the answers to a question have such codes, and a dose has none.
            is_score = variable.is_reading and variable.role != "action" and (np.diff(values[:at]) == 1).all()
            if not is_score or 9 not in values[at:] or counts[at:].sum() < _REPEATED:
                continue
        if _is_apart(values, counts, at):
            return list(values[at:])
    return []


def _below(values: Values, counts: Counts, _: Variable) -> list[float]:
    """The codes among the lowest values: beyond a gap, or the only negative ones."""
    values, counts = -values[::-1], counts[::-1]
    for at in _last_run(values, tuple(-code for code in _NEGATIVE_CODES)):
        # -1 also belongs to a short scale about 0.
        alone = values[at - 1] <= 0 and (values[at] > 1 or at > 3)
        if alone or (values[at] > 1 and _is_apart(values, counts, at)):
            return list(-values[at:])
    return []


def _last_run(values: Values, codes: tuple[float, ...]) -> range:
    """Return the positions from which all later values are codes, with at least two values before them."""
    others = np.flatnonzero(~np.isin(values, codes))
    return range(max(others[-1] + 1, 2) if len(others) else len(values), len(values))


def _is_apart(values: Values, counts: Counts, at: int) -> bool:
    """Whether the values from `at` on lie beyond a gap. The more of them, the smaller it may be."""
    gap, span, number = values[at] - values[at - 1], values[at - 1] - values[0], counts[at:].sum()
    spacing = np.median(np.diff(values[:at][-6:]))
    wide = gap >= max(0.1 * span, (2 if number >= _FREQUENT else 4) * spacing)
    return bool(gap > 2 * span or (number >= _REPEATED and wide))


def _within(values: Values, counts: Counts, _: Variable) -> list[float]:
    """Nines that are far more frequent than the values on both sides of them."""
    found = []
    for at in np.flatnonzero(np.isin(np.abs(values), _NINES) & (counts >= _FREQUENT)):
        near = (np.abs(values - values[at]) <= 0.1 * abs(values[at])) & (values != values[at])
        # Saturation piles up just below 100, in a few values.
        if len(values) > 2 * _LEAST_VALUES and counts[at] > _SPIKE * counts[near].max(initial=1):
            found.append(values[at])
    return found


def _zero(values: Values, counts: Counts, variable: Variable) -> list[float]:
    """Take 0 for a code if a measurement's other values lie further from 0 than their interquartile range."""
    is_measured = variable.is_reading and variable.empty == "unknown" and variable.role != "action"
    if not is_measured or len(values) <= _LEAST_VALUES or values[0] != 0:
        return []
    shares = np.cumsum(counts[1:]) / counts[1:].sum()
    least, lower, upper = values[1:][np.searchsorted(shares, [0.01, 0.25, 0.75])]
    is_apart = least > upper - lower and values[1] > 4 * np.median(np.diff(values[1:]))
    return [0.0] if is_apart and counts[0] < _MOST_ZEROS * counts.sum() else []
