"""Reads patients and times from a pandas index, and refuses an index whose meaning is unclear."""

from typing import Any

import numpy as np

from orderlib.errors import InputError

_CURE = "If the index means nothing, drop it with reset_index(drop=True)."
_ISO_DATE = r"\d{4}-\d\d-\d\d"


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "index")


def index_levels(frame: Any) -> dict[str, Any]:
    """Each level as a series, under the name that `reset_index` would give it."""
    index = frame.index
    unnamed = ["index"] if index.nlevels == 1 else [f"level_{at}" for at in range(index.nlevels)]
    return {
        unnamed[at] if name is None else str(name): index.get_level_values(at)
        .to_series()
        .reset_index(drop=True)
        for at, name in enumerate(index.names)
    }


def time_level(frame: Any, patients: list[Any], times: list[str]) -> str | None:
    """Find the index level that orders the rows, if `times` is empty. `patients` are the id columns."""
    if patients and times:
        return None
    levels = {name: level for name, level in index_levels(frame).items() if name not in times}
    try:
        moving = {name: level for name, level in levels.items() if _varies(level, patients)}
        repeating = [name for name, level in moving.items() if _repeats(level, patients)]
    except TypeError:
        raise InputError(f"The index holds values that cannot be compared. {_CURE}") from None
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    if counts_rows and (patients or times or not repeating):
        return None
    if counts_rows:
        raise InputError(
            "The index repeats its numbers, as after pd.concat, so it may tell patients apart. Pass a list "
            f"of frames, or one frame as data= with its column of ids as patient=. {_CURE}"
        )
    if repeating and not patients:
        raise InputError(
            f"The index ({', '.join(levels)}) repeats its values, so it may tell patients apart. Pass the "
            "frame as data=, and name its columns or index levels in patient= and time=, such as "
            f"patient={repeating[0]!r}. {_CURE}"
        )
    if times:
        return None
    if repeating or len(moving) > 1:
        raise InputError(
            f"The index ({', '.join(moving)}) may hold the times or further ids. Pass the frame as data=, "
            f"and name those levels in time= or patient=. {_CURE}"
        )
    return next((name for name, level in moving.items() if _holds_times(level)), None)


def _varies(level: Any, patients: list[Any]) -> bool:
    distinct = level.groupby(patients, observed=True).nunique().max() if patients else level.nunique()
    return bool(distinct > 1)


def _repeats(level: Any, patients: list[Any]) -> bool:
    return bool(
        level.to_frame(0).assign(**{str(at): ids for at, ids in enumerate(patients)}).duplicated().any()
    )


def _holds_times(level: Any) -> bool:
    if level.dtype.kind in "iufmM" or str(level.dtype).startswith("period"):
        return True
    return bool(level.astype(str).str.match(_ISO_DATE).all())


def check_indexes(states: Any, actions: Any, context: Any) -> None:
    """Frames that are passed as series must hold one patient each, at consecutive and matching times."""
    first: dict[int, Any] = {}
    for role, given in (("states", states), ("actions", actions), ("context", context)):
        for j, piece in enumerate(given if isinstance(given, list | tuple) else [given]):
            if not is_pandas(piece) or (name := time_level(piece, [], [])) is None:
                continue
            times = index_levels(piece)[name]
            if not _is_consecutive(times):
                raise InputError(
                    f"The index of {role}[{j}] skips steps or is out of order. Pass one frame of all "
                    f"patients as data=, with patient= and time=, so that gaps are seen. {_CURE}"
                )
            known = first.setdefault(j, times)
            if len(known) == len(times) and known.tolist() != times.tolist():
                raise InputError(
                    f"The index of {role}[{j}] has different times from the states. Align them. {_CURE}"
                )


def _is_consecutive(times: Any) -> bool:
    import pandas as pd

    if times.isna().any():
        return False
    if str(times.dtype).startswith("period"):
        times = times.dt.start_time
    elif times.dtype.kind not in "iufm":
        times = pd.to_datetime(times, utc=True, format="ISO8601", errors="coerce")
    steps = times.diff().iloc[1:]
    distances = (steps if steps.dtype.kind != "m" else steps.dt.total_seconds()).to_numpy(dtype=float)
    step = np.quantile(distances, 0.25, method="lower")
    return bool(np.all((distances > 0.75 * step) & (distances <= 1.25 * step)) and step > 0)
