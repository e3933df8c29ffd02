import gc
import weakref

import numpy as np
import pytest

from orderlib import estimate_order
from orderlib.estimate import shortfalls
from orderlib.estimate.settings import EstimatorSettings
from orderlib.estimate.shortfalls import long_work_notice
from orderlib.panel.build import build_panel
from orderlib.regression.history import History


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_a_large_cohort_is_told_its_time_and_only_the_cures_that_are_left():
    panel = build_panel(noise(100, 400, 50), keep_wild=True)
    notice = long_work_notice(panel, EstimatorSettings(), 1)
    assert "50 variables in 40,000 steps" in notice and "minutes on 1 core" in notice
    assert "splits = 1" in notice and "given = []" in notice
    notice = long_work_notice(panel, EstimatorSettings(splits=1, given=[]), 1)
    assert "max_order below 6" in notice and "splits" not in notice and "given" not in notice
    assert long_work_notice(panel, EstimatorSettings(max_order=2), 1) is None


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_the_library_logs_the_notice_for_long_work_alone(monkeypatch, caplog):
    estimate_order(noise(5, 60, 1), max_order=1)
    assert not caplog.text
    monkeypatch.setattr(shortfalls, "_LONG_SECONDS", 0)
    estimate_order(noise(5, 60, 1), max_order=1)
    assert caplog.text.count("fitting may take") == 1


def test_jobs_share_a_panels_columns_for_as_long_as_it_lives():
    panel = build_panel(noise(5, 60, 2))
    column = weakref.ref(History(panel, ["level"]).columns[0])
    assert History(panel).columns[0] is column() and len(History(panel).columns) == 2
    del panel
    gc.collect()
    assert column() is None
