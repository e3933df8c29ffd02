"""Stacks the arrays, lists of arrays and data frames that users pass into one array."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.panel.words import code_column, not_numeric

_SHAPES = "an array (N, T, p), or a list with one array (T, p) or data frame per patient"


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of all patients, one below the other."""

    values: np.ndarray  #: (sum of lengths, columns)
    lengths: tuple[int, ...]
    names: tuple[str, ...]
    categories: tuple[str, ...] = ()  #: the columns that came as text or as categories
    doubts: dict[str, str] = field(default_factory=dict)  #: why a text column may not be a category
    #: For each column of text, the labels that its codes stand for.
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Piece:
    """One patient's rows."""

    values: np.ndarray  #: (T, columns), with NaN in the columns of `text`
    text: dict[int, np.ndarray]  #: the cells of each column that is not plainly numbers
    typed: tuple[int, ...] = ()  #: the columns of a categorical type

    def cells(self, column: int) -> np.ndarray:
        return self.text.get(column, self.values[:, column]).astype(object)


def read_series(given: Any, role: str, names: Sequence[str] | None, like: Series | None = None) -> Series:
    """Read `states`, or `actions` or `context` that must have the lengths of the states in `like`."""
    if given is None and like is not None:
        return Series(np.empty((len(like.values), 0)), like.lengths, ())
    pieces = _per_patient(given, role, like)
    labels = _labels(pieces[0])
    read = [_read_piece(piece, f"{role}[{j}]", labels) for j, piece in enumerate(pieces)]
    arrays = [piece.values for piece in read]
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
    numbered = [f"{role.removesuffix('s')} {j + 1}" for j in range(width)]
    named = tuple(map(str, names or labels or numbered))

    values, doubts, words = np.vstack(arrays), {}, {}
    unordered = {column for piece in read for column in piece.typed}
    for column in sorted({column for piece in read for column in piece.text}):
        cells = np.concatenate([piece.cells(column) for piece in read])
        coded = code_column(cells, lengths, role, named[column], typed=column in unordered)
        values[:, column] = coded.values
        if coded.has_words:
            unordered.add(column)
            words[named[column]] = coded.labels
        if coded.doubt:
            doubts[named[column]] = coded.doubt
    _check_finite(values, lengths, role)
    return Series(values, lengths, named, tuple(named[column] for column in sorted(unordered)), doubts, words)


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


def _read_piece(piece: Any, place: str, labels: list[Any] | None) -> _Piece:
    if not is_frame(piece):
        return _read_cells(piece, place)
    if twice := [label for label in piece.columns if list(piece.columns).count(label) > 1]:
        raise InputError(f"{place} has two columns called {twice[0]!r}. Rename one of them.")
    labels = list(piece.columns) if labels is None else labels
    if set(piece.columns) != set(labels):
        raise InputError(
            f"{place} has the columns {list(piece.columns)} and the first patient has {labels}. "
            "Give every patient the same variables."
        )
    columns = [_read_cells(piece[label], f"{place}, column {label},") for label in labels]
    return _Piece(
        np.hstack([np.empty((len(piece), 0)), *(column.values for column in columns)]),
        {j: column.text[0] for j, column in enumerate(columns) if column.text},
        tuple(j for j, column in enumerate(columns) if column.typed),
    )


def _read_cells(given: Any, place: str) -> _Piece:
    kind = str(getattr(given, "dtype", "")).lower()
    if kind.startswith(("date", "time", "duration", "complex", "period")):
        raise not_numeric(place)
    try:
        array = _as_array(given, float)
    except (TypeError, ValueError):
        array = _as_array(given, object)
    if array.ndim not in (1, 2):
        raise InputError(f"{place} has {array.ndim} dimensions. Pass {_SHAPES}.")
    array = array[:, None] if array.ndim == 1 else array
    is_text = array.dtype == object
    # Numbers in an ordered Categorical keep their order.
    ordered = getattr(getattr(given, "dtype", None), "ordered", False) and not is_text
    typed = (0,) if kind.startswith(("categor", "enum")) and not ordered else ()
    if is_text:
        return _Piece(np.full(array.shape, np.nan), dict(enumerate(array.T)), typed)
    return _Piece(array, {}, typed)


def _as_array(values: Any, kind: type) -> np.ndarray:
    """Convert to an array, with NaN for whatever the source marks as missing."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(kind), np.nan)
    if hasattr(values, "iloc"):
        return values.to_numpy(dtype=kind, na_value=np.nan)
    return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values, dtype=kind)


def _check_finite(values: np.ndarray, lengths: tuple[int, ...], role: str) -> None:
    if len(rows := np.flatnonzero(np.isinf(values).any(axis=1))):
        j = int(np.searchsorted(np.cumsum(lengths), rows[0], side="right"))
        raise InputError(
            f"{role}[{j}] is infinite in row {rows[0] - sum(lengths[:j])}. "
            "Use NaN for a value that is missing."
        )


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
