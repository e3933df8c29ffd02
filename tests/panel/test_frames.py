"""A pandas index is used or refused, and an unusable frame raises InputError."""

import numpy as np
import pandas as pd
import pytest

from orderlib import InputError, estimate_order
from orderlib.panel.frames import split_frame
from orderlib.panel.indexes import check_indexes

#: Two patients, sorted by time. The first skips step 2.
FRAME = pd.DataFrame({"id": [*"abab", "b", *"ab"], "t": [0, 0, 1, 1, 2, 3, 3], "x": [1.0, 5, 2, 6, 7, 4, 8]})
SERIES = [[1, 2, None, 4], [5, 6, 7, 8]]
DAYS = pd.Timestamp("2031-03-14") + pd.to_timedelta(FRAME["t"], unit="D")


def series(data, patient=None, time=None):
    return [each["x"].to_list() for each in split_frame(data, ("x", None, None), patient, time).roles[0]]


@pytest.mark.parametrize(
    ("data", "patient", "time"),
    [
        (FRAME.set_index(["id", "t"]), "id", "t"),
        (FRAME.set_index(["id", "t"]), "id", None),
        (FRAME.set_index(DAYS.rename(None)).iloc[::-1], "id", None),
        (FRAME.set_index(["id", "t"]).rename_axis([None, None]), "level_0", None),
        (FRAME.assign(id=FRAME["id"].map({"a": 1, "b": "b"})), "id", "t"),
        (FRAME.assign(site=1), ["site", "id"], "t"),
        (FRAME.assign(t=DAYS.dt.strftime("%Y-%m-%d")), "id", "t"),
        (FRAME.assign(t=DAYS.dt.strftime("%Y-%m-%dT%H:%M:%S+01:00")), "id", "t"),
        (FRAME.assign(t=DAYS.dt.to_period("D")), "id", "t"),
    ],
)
def test_patients_and_times_are_found(data, patient, time):
    assert series(data, patient, time) == SERIES


def test_row_numbers_are_no_times():
    assert series(FRAME, "id") == [[1, 2, 4], [5, 6, 7, 8]]


def test_no_lag_crosses_the_night():
    diary = pd.DataFrame({"day": [1, 1, 1, 2, 2, 2], "beep": [1, 2, 3] * 2, "x": np.arange(6.0)})
    assert series(diary, time=["day", "beep"]) == [[0, 1, 2, None, 3, 4, 5]]


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        (FRAME.set_index(["id", "t"]), {}, "patient='id'"),
        (FRAME.set_index("id"), {"time": "t"}, "patient='id'"),
        (pd.concat([FRAME, FRAME]), {}, "may tell patients apart"),
        (FRAME.assign(x=[1, 2, "ERR", 4, 5, 6, 7]), {"patient": "id"}, "'ERR', among numbers"),
        (pd.concat([FRAME, FRAME["x"]], axis=1), {}, "two columns called 'x'"),
        (FRAME.assign(t="soon"), {"time": "t"}, "ISO 8601"),
        (FRAME.assign(t=np.inf), {"time": "t"}, "empty in 7 rows"),
        (FRAME.assign(id=[[1]] * 7), {"patient": "id"}, "one id or time|cannot be compared"),
        (FRAME, {"patient": 0}, "names of its columns"),
        (FRAME.assign(day=0.5), {"time": ["day", "t"]}, "two of whole numbers"),
    ],
)
def test_an_unusable_frame_is_refused(data, names, message):
    with pytest.raises(InputError, match=message):
        estimate_order("x", data=data, **names)


def test_frames_as_series_hold_one_patient_at_consecutive_times():
    indexed = FRAME.set_index(["id", "t"])
    first, second = (rows for _, rows in indexed.groupby("id"))
    check_indexes([second, second.set_index(pd.period_range("2031-01", periods=4, freq="M"))], None, None)
    for given, message in [
        ((indexed,), "may tell patients apart"),
        (([second, first],), r"states\[1\] skips steps"),
        (([second], [second.rename(index=lambda t: t + 1, level="t")]), "different times from the states"),
        (([pd.concat([second, second], axis=1)],), "two columns called"),
    ]:
        with pytest.raises(InputError, match=message):
            estimate_order(*given)
