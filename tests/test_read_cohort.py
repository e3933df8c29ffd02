"""From files to an order in Python."""

import numpy as np
import polars as pl
import pytest

from orderlib import InputError, OrderWarning, estimate_order, read_cohort
from orderlib.simulate import simulate

SETTINGS = """
preset = "none"
time_format = "hours"
max_order = 2
reach = 1
splits = 1
given = []
variables = { x = {}, y = {} }
"""


@pytest.fixture
def folder(tmp_path):
    states = simulate("model1-p3", patients=4, steps=200, seed=0).states.reshape(-1, 3)
    ids, times = np.divmod(np.arange(800), 200)
    pl.DataFrame({"id": ids, "time": times, "x": states[:, 0], "y": states[:, 1]}).write_csv(
        tmp_path / "a.csv"
    )
    (tmp_path / "settings.toml").write_text(SETTINGS)
    return tmp_path


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_a_cohort_brings_its_settings_and_arguments_come_first(folder):
    cohort = read_cohort(str(folder))
    assert "4 patients" in str(cohort)
    result = estimate_order(cohort, seed=3)
    assert (result.settings.max_order, result.settings.seed) == (2, 3)
    same = estimate_order(
        ["x", "y"], data=cohort.table, patient="patient", max_order=2, reach=1, given=[], seed=3
    )
    np.testing.assert_allclose(result.pi, same.pi)


def test_settings_may_be_a_dict_and_warnings_are_issued(folder):
    with pytest.warns(OrderWarning, match="were not read: y"):
        cohort = read_cohort(
            folder / "a.csv", {"preset": "none", "time_format": "hours", "variables": {"x": {}}}
        )
    assert cohort.table.height == 800


def test_what_has_no_effect_is_refused(folder):
    cohort = read_cohort(folder)
    with pytest.raises(InputError, match="carry has no effect on a cohort"):
        estimate_order(cohort, carry="x")
    with pytest.raises(InputError, match="given has no effect"):
        estimate_order(cohort, method="plugin", given=["level"])
    with pytest.raises(InputError, match="path must name a file"):
        read_cohort(cohort.table)
