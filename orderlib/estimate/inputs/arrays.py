"""Arrays, lists of arrays and data frames, as users pass them, turned into one stacked array."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orderlib.errors import InputError

_SINGULAR = {"states": "state", "actions": "action", "context": "context"}
_SHAPES = "an array (N, T, p), or a list with one array (T, p) or data frame per patient"


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of all patients, one below the other."""

    values: np.ndarray  #: (sum of lengths, columns)
    lengths: tuple[int, ...]
    names: tuple[str, ...]
    categories: tuple[str, ...] = ()  #: the columns that came as text or as categories


def read_series(given: Any, role: str, names: Sequence[str] | None, like: Series | None = None) -> Series:
    """Read `states`, or `actions` or `context` that must have the lengths of the states in `like`."""
    if given is None and like is not None:
        return Series(np.empty((len(like.values), 0)), like.lengths, ())
    pieces = _per_patient(given, role, like)
    labels = _labels(pieces[0])
    arrays = [_as_array(piece, f"{role}[{j}]", labels) for j, piece in enumerate(pieces)]
    width = arrays[0].shape[1]
    for j, array in enumerate(arrays):
        if array.shape[1] != width:
            raise InputError(
                f"{role}[{j}] has {array.shape[1]} columns and {role}[0] has {width}. "
                "Give every patient the same variables."
            )
    lengths = tuple(len(array) for array in arrays)
    if like is not None:
        _check_lengths(lengths, like.lengths, role)
    numbered = [f"{_SINGULAR[role]} {j + 1}" for j in range(width)]
    return Series(np.vstack(arrays), lengths, tuple(map(str, names or labels or numbered)))


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def _labels(piece: Any) -> list[Any] | None:
    if is_frame(piece):
        return list(piece.columns)
    name = getattr(piece, "name", None)
    return [name] if name else None


def _per_patient(given: Any, role: str, like: Series | None) -> list[Any]:
    if is_frame(given):
        return [given]
    if isinstance(given, str | bytes | dict) or not hasattr(given, "__len__") or len(given) == 0:
        raise InputError(f"{role} must be {_SHAPES}; got an empty or unusable {type(given).__name__}.")
    dimensions = getattr(given, "ndim", None)
    if np.ndim(next(iter(given))) == 0:
        return [given]
    if dimensions == 2 and like is None and given.shape[0] > given.shape[1]:
        raise InputError(
            f"states has the shape {given.shape}, which may be one series (T, p) or many short ones (N, T). "
            "Pass [states] for one series, or states[:, :, None] for N series of one variable."
        )
    if dimensions == 2 and like is not None and like.lengths == (len(given),):
        return [given]
    return list(given)


def _as_array(piece: Any, place: str, labels: list[Any] | None) -> np.ndarray:
    if is_frame(piece) and labels is not None:
        if set(piece.columns) != set(labels):
            raise InputError(
                f"{place} has the columns {list(piece.columns)} and the first patient has {labels}. "
                "Give every patient the same variables."
            )
        array = np.column_stack([_numbers(piece[label], f"{place}, column {label},") for label in labels])
    else:
        array = _numbers(piece, place)
    if array.ndim not in (1, 2):
        raise InputError(f"{place} has {array.ndim} dimensions. Pass {_SHAPES}.")
    if np.isinf(array).any():
        row = int(np.argwhere(np.isinf(array))[0, 0])
        raise InputError(f"{place} is infinite in row {row}. Use NaN for a value that is missing.")
    return array[:, None] if array.ndim == 1 else array


def _numbers(values: Any, place: str) -> np.ndarray:
    """Floats, with NaN for whatever the source marks as missing."""
    problem = InputError(f"{place} is not numeric. Code categories as numbers, and leave out ids and times.")
    if str(getattr(values, "dtype", "")).lower().startswith(("date", "time", "duration", "complex")):
        raise problem
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        if hasattr(values, "iloc"):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values, dtype=float)
    except (TypeError, ValueError):
        raise problem from None


def _check_lengths(lengths: tuple[int, ...], wanted: tuple[int, ...], role: str) -> None:
    if len(lengths) != len(wanted):
        raise InputError(
            f"{role} holds {len(lengths)} series and states holds {len(wanted)}. They must match."
        )
    for j, (length, steps) in enumerate(zip(lengths, wanted, strict=True)):
        if length != steps:
            raise InputError(
                f"{role}[{j}] has {length} steps and states[{j}] has {steps}. "
                "Give one row for every state, with NaN where it is unknown."
            )
