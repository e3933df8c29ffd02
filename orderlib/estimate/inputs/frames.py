"""One long data frame of all patients, cut into the series that the estimator takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from orderlib.errors import InputError
from orderlib.estimate.inputs.arrays import is_frame

#: A gap gets an empty row for each step that it skips, within these bounds for one gap and for all.
_LONGEST_GAP = 10_000
_MOST_EMPTY_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Patients:
    """A frame per patient for each role, with empty rows wherever time skips steps."""

    roles: list[list[pl.DataFrame] | None]
    clock: list[np.ndarray] | None  #: (T, 2) hour and weekday, where the times are dates or times of day


def split_frame(data: Any, roles: tuple[Any, ...], patient: str | None, time: str | None) -> Patients:
    """`roles` has the column names of the states, the actions and the context."""
    if not is_frame(data):
        raise InputError(f"data must be a pandas or polars frame; got a {type(data).__name__}.")
    names = [_column_names(role) for role in roles]
    variables = [name for role in names for name in role]
    wanted = list(dict.fromkeys([*variables, *(key for key in (patient, time) if key is not None)]))
    if missing := [name for name in wanted if name not in data.columns]:
        raise InputError(f"data has no column {missing[0]!r}. Its columns are: {list(data.columns)}.")
    if isinstance(data, pl.DataFrame):
        table = data.select(wanted)
    else:
        if twice := [name for name in wanted if list(data.columns).count(name) > 1]:
            raise InputError(f"data has two columns called {twice[0]!r}. Rename one of them.")
        table = pl.DataFrame({name: _from_pandas(data[name], name in variables) for name in wanted})
    if table.is_empty():
        raise InputError("data has no rows.")
    for key in (patient, time):
        if key is not None and table[key].null_count():
            raise InputError(
                f"The column {key!r} is empty in {table[key].null_count()} rows. Fill or drop them."
            )

    series = [table] if patient is None else table.sort(patient, maintain_order=True).partition_by(patient)
    if time is not None:
        series = _mark_gaps([each.sort(time) for each in series], time)
    by_role = [[each.select(role) for each in series] if role else None for role in names]
    return Patients(by_role, None if time is None else _clock([each[time] for each in series]))


def _from_pandas(column: Any, is_variable: bool) -> pl.Series:
    """polars takes neither intervals nor a mix of types, so those go as text."""
    if is_variable and str(column.dtype) == "category":
        if column.cat.ordered and column.cat.categories.dtype.kind in "iuf":
            return pl.Series(column.to_numpy(dtype=float, na_value=np.nan))
        if column.cat.categories.dtype.kind == "b":
            column = column.cat.rename_categories(int)
        if column.cat.categories.dtype.kind not in "mM":
            return _as_text(column).cast(pl.Categorical)
    try:
        return pl.Series(pl.from_pandas(column))
    except (TypeError, ValueError, pl.exceptions.PolarsError):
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


def _column_names(role: Any) -> list[str]:
    names = [] if role is None else [role] if isinstance(role, str) else list(role)
    if not all(isinstance(name, str) for name in names):
        raise InputError("With data=, states, actions and context are names of its columns.")
    return names


def _mark_gaps(series: list[pl.DataFrame], time: str) -> list[pl.DataFrame]:
    """The step is the usual short distance between rows, give or take a quarter; a longer one is a gap."""
    kind = series[0][time].dtype
    if not (kind.is_numeric() or kind.is_temporal()):
        raise InputError(f"The column {time!r} holds {kind}. Convert it to dates, times or step numbers.")
    distances = [np.diff(each[time].to_physical().to_numpy()).astype(float) for each in series]
    pooled = np.concatenate(distances)
    if not len(pooled):
        return series
    step = np.quantile(pooled, 0.25, method="lower")
    if pooled.min() <= 0.75 * step:
        raise InputError(
            f"The column {time!r} repeats a time within a patient, or is not on a regular grid. "
            "Name the patient column, and resample to one row per patient and step."
        )
    gaps = int(np.sum(pooled > 1.25 * step))
    most = np.clip(_MOST_EMPTY_ROWS // max(gaps, 1), 1, _LONGEST_GAP)
    marked = []
    for each, distance in zip(series, distances, strict=True):
        before = np.flatnonzero(distance > 1.25 * step)
        skipped = np.clip(np.round(distance[before] / step) - 1, 1, most).astype(int)
        rows = np.insert(np.arange(len(each), dtype=float), np.repeat(before + 1, skipped), np.nan)
        marked.append(each.select(pl.all().gather(pl.Series(rows, nan_to_null=True).cast(pl.Int64))))
    return marked
