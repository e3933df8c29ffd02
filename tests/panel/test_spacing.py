"""Irregular visits bring the times between them into the panel, and regular steps do not."""

import numpy as np
import polars as pl
import pytest

from orderlib import InputError, OrderWarning, estimate_order
from orderlib.cohort.pipeline import load_cohort
from orderlib.panel.build import build_panel
from orderlib.panel.frames import split_frame
from orderlib.settings import Settings

SECOND = 1 / 86_400


def bursty(patients=300, visits=20):
    """Visits whose log gap in days is an AR(1) of 0.8 around ln 0.5, and the gaps."""
    rng = np.random.default_rng(0)
    log_gap, x = rng.normal(size=(2, patients, visits))
    for t in range(1, visits):
        log_gap[:, t] = 0.8 * log_gap[:, t - 1] + 0.6 * log_gap[:, t]
        r = np.exp(-0.5 * np.exp(log_gap[:, t]))
        x[:, t] = r * x[:, t - 1] + np.sqrt(1 - r**2) * x[:, t]
    gaps = 0.5 * np.exp(log_gap)
    ids = np.repeat([f"p{j:03}" for j in range(patients)], visits)
    frame = pl.DataFrame({"patient": ids, "time": gaps.cumsum(axis=1).ravel(), "x": x.ravel()})
    gaps[:, 0] = np.nan
    return frame, gaps.reshape(-1, 1)


def from_frame(frame, _folder):
    found = split_frame(frame, ("x", None, None), "patient", "time")
    return build_panel(*found.roles, spacing=found.spacing)


def from_file(frame, folder, **settings):
    frame.write_csv(folder / "visits.csv")
    chosen = Settings(**{"preset": "none", "step": "row", "variables": {"x": {"source": "x"}}} | settings)
    return load_cohort(folder / "visits.csv", chosen).panel(chosen)


@pytest.mark.parametrize("read", [from_frame, from_file])
@pytest.mark.parametrize("iso", [False, True])
def test_the_spacing_is_the_true_gap(read, iso, tmp_path):
    frame, gaps = bursty()
    if iso:
        stamp = pl.datetime(2031, 3, 14) + pl.duration(seconds=(pl.col("time") / SECOND).cast(pl.Int64))
        frame = frame.with_columns(time=stamp.dt.to_string("%Y-%m-%dT%H:%M:%S"))
    panel = read(frame.sample(fraction=1, shuffle=True, seed=0), tmp_path)
    np.testing.assert_allclose(panel.spacing, gaps, rtol=0, atol=SECOND)
    assert np.array_equal(panel.segment, panel.series)


@pytest.mark.parametrize("read", [from_frame, from_file])
def test_spacing_that_never_varies_is_regular(read, tmp_path):
    frame = bursty(5)[0].with_columns(time=(pl.int_range(100) / 3).round(5))
    assert read(frame, tmp_path).spacing.shape == (100, 0)


@pytest.mark.parametrize("step", ["row", "beep"])
def test_days_and_beeps_are_no_real_times(step, tmp_path):
    number = pl.int_range(100) % 20
    frame = bursty(5)[0].drop("time").with_columns(day=number // 4, beep=number % 4)
    assert from_file(frame, tmp_path, step=step, time_column=["day", "beep"]).spacing.shape == (100, 0)


@pytest.mark.parametrize("kind", [pl.UInt8, pl.Date])
def test_whole_days_give_a_spacing(kind):
    frame = pl.DataFrame({"patient": 1, "time": [0, 1, 11, 21, 41, 71], "x": [1.0, 3, 2, 5, 4, 6]})
    panel = from_frame(frame.cast({"time": kind}), None)
    np.testing.assert_allclose(panel.spacing[:, 0], [np.nan, 1, 10, 10, 20, 30])


def test_an_irregular_frame_gets_a_note_and_a_repeated_time_is_refused():
    frame, names = bursty(20)[0], {"patient": "patient", "time": "time", "max_order": 2}
    with pytest.warns(OrderWarning):
        result = estimate_order("x", data=frame, **names)
    assert any("each row was taken as a visit" in note for note in result.notes)
    with pytest.raises(InputError, match="repeats a time"):
        estimate_order("x", data=pl.concat([frame, frame.head(1)]), **names)
