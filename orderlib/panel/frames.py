"""Splits one long data frame of all patients into the series that the estimator takes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from orderlib.errors import InputError
from orderlib.panel.arrays import is_frame
from orderlib.panel.indexes import index_levels, is_pandas, time_level

#: A gap gets an empty row for each step that it skips. These limit the rows for one gap and for all gaps.
_LONGEST_GAP = 10_000
_MOST_EMPTY_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Patients:
    """A frame per patient for each role, with empty rows wherever time skips steps."""

    roles: list[list[pl.DataFrame] | None]
    shown: np.ndarray  #: for all those rows, whether each is one of the frame's own
    clock: list[np.ndarray] | None  #: (T, 2) hour and weekday, where the times are dates or times of day
    spacing: list[np.ndarray] | None = None  #: (T,) the time since the row before, where times are irregular
    notes: tuple[str, ...] = ()
    grid: float | None = None  #: the step, in days or in the unit of times that are numbers; 0 for visits


def split_frame(
    data: Any, roles: tuple[Any, ...], patient: Any, time: Any, grid: float | None = None
) -> Patients:
    """Split a frame by patient. `roles` has the column names of the states, actions and context.

    `grid` is that of an earlier frame, which a few rows could not show. By default the times decide it.
    """
    if not (isinstance(data, pl.DataFrame) or (is_frame(data) and is_pandas(data))):
        raise InputError(f"data must be a pandas or polars frame; got a {type(data).__name__}.")
    names = [_column_names(role, "states, actions and context") for role in roles]
    ids, times = (_column_names(key, "patient and time") for key in (patient, time))
    variables = [name for role in names for name in role]
    if not names[0]:
        raise InputError("With data=, states must name at least one of its columns.")
    columns = {name: _column(data, name) for name in (*variables, *ids, *times)}
    if len(data) == 0:
        raise InputError("data has no rows.")
    level = time_level(data, [columns[name] for name in ids], times) if is_pandas(data) else None
    stamps = [index_levels(data)[level]] if level else [columns[name] for name in times]
    times = [level] if level else times

    # Under numbers, so that no name of the user's can clash with "patient" and "time".
    places = {name: str(at) for at, name in enumerate(dict.fromkeys(variables))}
    table = pl.DataFrame({at: _as_polars(columns[name], is_variable=True) for name, at in places.items()})
    if times:
        table = table.with_columns(time=_steps([_key(*pair) for pair in zip(stamps, times, strict=True)]))
    series = [table]
    if ids:
        keys = pl.DataFrame([_key(columns[name], name) for name in ids])
        table = table.with_columns(patient=keys.select(pl.struct(pl.all()).rank("dense")).to_series())
        series = table.sort("patient", maintain_order=True).partition_by("patient")
    spacing, notes = None, []
    if times:
        place = f"The {'index level' if level else 'column'} {' with '.join(map(repr, times))}"
        series = [each.sort("time") for each in series]
        distances = [_since_last(each["time"])[1:] for each in series]
        if grid := _grid(np.concatenate(distances), grid, place):
            series = _mark_gaps(series, distances, grid)
        elif len(times) == 1:
            spacing = [_since_last(each["time"]) for each in series]
            notes.append(
                f"{place} is not on a regular grid, so each row was taken as a visit: a step is one visit, "
                "however long after the one before. For steps of one length, resample the frame."
            )
        else:
            raise InputError(f"{place} is not on a regular grid. Number each day's prompts 1, 2, 3, ...")
    by_role = [
        [each.select(pl.col(places[name]).alias(name) for name in role) for each in series] if role else None
        for role in names
    ]
    shown = np.concatenate([each["time"].is_not_null() if times else [True] * len(each) for each in series])
    return Patients(
        by_role,
        shown,
        _clock([each["time"] for each in series]) if times else None,
        spacing,
        tuple(notes),
        grid if times else None,
    )


def _column(data: Any, name: str) -> Any:
    """Look up a column, or else a level of a pandas index."""
    labels = list(data.columns)
    if labels.count(name) > 1:
        raise InputError(f"data has two columns called {name!r}. Rename one of them.")
    if name in labels:
        return data[name].reset_index(drop=True) if is_pandas(data) else data[name]
    levels = index_levels(data) if is_pandas(data) else {}
    if name in levels:
        return levels[name]
    in_index = f" Its index has: {list(levels)}." if levels.keys() - {"index"} else ""
    raise InputError(f"data has no column {name!r}. Its columns are: {labels}.{in_index}")


def _key(column: Any, name: str) -> pl.Series:
    """Read a column of ids or times, and refuse it if any is missing."""
    if str(column.dtype).startswith("period"):
        column = column.dt.start_time
    key = _as_polars(column, is_variable=False).alias(name)
    if key.dtype.is_nested() or key.dtype == pl.Object:
        raise InputError(f"The column {name!r} holds {key.dtype}. Give it one id or time in each row.")
    empty = key.null_count() + (int((~key.is_finite()).sum()) if key.dtype.is_float() else 0)
    if empty:
        raise InputError(f"The column {name!r} is empty in {empty} rows. Fill or drop them.")
    return key


def _steps(columns: list[pl.Series]) -> pl.Series:
    """Make one time axis from a column of times, or from a day and a prompt number. Nights become gaps."""
    times = [_as_times(column) for column in columns]
    if len(times) == 1:
        return times[0]
    day, number = (each.to_physical() if each.dtype == pl.Date else each for each in times[:2])
    if len(times) > 2 or not all(each.dtype.is_numeric() and (each % 1 == 0).all() for each in (day, number)):
        raise InputError(
            f"time names {[column.name for column in columns]}. Give one column of times, or two of whole "
            "numbers: the day, and the number of the prompt within it."
        )
    days, within = (each.cast(pl.Float64).to_numpy() for each in (day, number))
    return pl.Series((days - days.min()) * (np.ptp(within) + 2) + within)


def _as_times(column: pl.Series) -> pl.Series:
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        text = column.cast(pl.String).str.strip_chars()
        if text.str.contains(r"^\d{4}-\d\d-\d\d").all():
            with suppress(pl.exceptions.PolarsError):
                zone = "UTC" if text.str.contains(r":\d\d.*(Z|[-+][\d:]+)$").all() else None
                is_date = (text.str.len_chars() == 10).all()
                return text.str.to_date() if is_date else text.str.to_datetime(time_zone=zone)
    raise InputError(
        f"The column {column.name!r} holds {column.dtype}. Convert it to dates, times or step numbers. Text "
        "must be ISO 8601 in one form, such as 2031-03-14 08:00."
    )


def _as_polars(column: Any, is_variable: bool) -> pl.Series:
    return column if isinstance(column, pl.Series) else _from_pandas(column, is_variable)


def _from_pandas(column: Any, is_variable: bool) -> pl.Series:
    """Convert a pandas column. polars takes neither intervals nor mixed types, so those become text."""
    if is_variable and str(column.dtype) == "category":
        if column.cat.ordered and column.cat.categories.dtype.kind in "iuf":
            return pl.Series(column.to_numpy(dtype=float, na_value=np.nan))
        if column.cat.categories.dtype.kind == "b":
            column = column.cat.rename_categories(int)
        if column.cat.categories.dtype.kind not in "mM":
            return _as_text(column).cast(pl.Categorical)
    try:
        return pl.Series(pl.from_pandas(column))
    except (TypeError, ValueError, OverflowError, NotImplementedError, pl.exceptions.PolarsError):
        return _as_text(column)


def _as_text(column: Any) -> pl.Series:
    cells = zip(column, column.isna(), strict=True)
    return pl.Series([None if missing else str(cell) for cell, missing in cells], dtype=pl.String)


def _clock(times: list[pl.Series]) -> list[np.ndarray] | None:
    stamps = pl.concat(times)
    if stamps.dtype not in (pl.Datetime, pl.Date, pl.Time):
        return None
    clock = np.zeros((len(stamps), 2))
    if stamps.dtype != pl.Date:
        clock[:, 0] = (stamps.dt.hour() + stamps.dt.minute() / 60).to_numpy()
    if stamps.dtype != pl.Time:
        clock[:, 1] = stamps.dt.weekday().to_numpy()
    return np.split(clock, np.cumsum([len(each) for each in times])[:-1])


def _column_names(given: Any, arguments: str) -> list[str]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) == 1
    names = [] if given is None else list(given) if is_list else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"With data=, {arguments} are names of its columns.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The column {twice[0]!r} is named twice. Name it once.")
    return names


def _since_last(times: pl.Series) -> np.ndarray:
    """The time since the row before: in days, or in the unit of times that are numbers."""
    gaps = times.diff()
    return (
        (gaps.dt.total_nanoseconds() / 86_400e9 if gaps.dtype == pl.Duration else gaps)
        .cast(pl.Float64)
        .to_numpy()
    )


def _grid(distances: np.ndarray, known: float | None, place: str) -> float:
    """Find the step: the usual short distance between rows, within a quarter. It is 0 if irregular."""
    if not len(distances):
        return 1.0 if known is None else known
    if distances.min() <= 0:
        raise InputError(
            f"{place} repeats a time within a patient. "
            "Name the patient column, and keep one row per patient and time."
        )
    if known is None:
        step = float(np.quantile(distances, 0.25, method="lower"))
        return step if distances.min() > 0.75 * step else 0.0
    if known and (
        distances.min() <= 0.75 * known or (len(distances) >= 10 and distances.min() > 1.25 * known)
    ):
        raise InputError(
            f"{place} has a step of {distances.min():g}, but the state was selected with a step of {known:g} "
            "(in days, if the times are dates). Resample the frame to the state's step."
        )
    return known


def _mark_gaps(series: list[pl.DataFrame], distances: list[np.ndarray], step: float) -> list[pl.DataFrame]:
    pooled = np.concatenate(distances)
    gaps = int(np.sum(pooled > 1.25 * step))
    most = np.clip(_MOST_EMPTY_ROWS // max(gaps, 1), 1, _LONGEST_GAP)
    marked = []
    for each, distance in zip(series, distances, strict=True):
        before = np.flatnonzero(distance > 1.25 * step)
        skipped = np.clip(np.round(distance[before] / step) - 1, 1, most).astype(int)
        rows = np.insert(np.arange(len(each), dtype=float), np.repeat(before + 1, skipped), np.nan)
        marked.append(each.select(pl.all().gather(pl.Series(rows, nan_to_null=True).cast(pl.Int64))))
    return marked
