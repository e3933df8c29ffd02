"""One long data frame of all patients, cut into the series that the estimator takes."""

from typing import Any

import numpy as np
import polars as pl

from orderlib.errors import InputError
from orderlib.estimate.inputs.arrays import is_frame


def split_frame(
    data: Any, roles: tuple[Any, ...], patient: str | None, time: str | None
) -> list[list[pl.DataFrame] | None]:
    """For each role's column names, a frame per patient, with an empty row wherever time skips a step."""
    if not is_frame(data):
        raise InputError(f"data must be a pandas or polars frame; got a {type(data).__name__}.")
    names = [_column_names(role) for role in roles]
    variables = [name for role in names for name in role]
    wanted = list(dict.fromkeys([*variables, *(key for key in (patient, time) if key is not None)]))
    if missing := [name for name in wanted if name not in data.columns]:
        raise InputError(f"data has no column {missing[0]!r}. Its columns are: {list(data.columns)}.")
    table = data.select(wanted) if isinstance(data, pl.DataFrame) else pl.from_pandas(data[wanted])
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
    return [[each.select(role) for each in series] if role else None for role in names]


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
    marked = []
    for each, distance in zip(series, distances, strict=True):
        rows = np.insert(
            np.arange(len(each), dtype=float), np.flatnonzero(distance > 1.25 * step) + 1, np.nan
        )
        marked.append(each.select(pl.all().gather(pl.Series(rows, nan_to_null=True).cast(pl.Int64))))
    return marked
