"""The report's numbers agree with one another, and say what they count."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from cohort_files import Folder, warned
from report_runs import run_model

from orderlib.cohort.printout import describe
from orderlib.record.pseudonyms import Pseudonyms
from orderlib.report.page import render_report
from orderlib.report.page_settings import changed_settings
from orderlib.settings import Settings

WARD = {
    "preset": "none",
    "stay_start": "IN",
    "stay_end": "OUT",
    "variables": {
        "pulse": {"source": "LAB//1//bpm", "range": [20, 250]},
        "lactate": {"source": "LAB//2//mmol/L", "carry": True},
        "doubled": {"source": "LAB//3//mmHg", "scale": 2},
    },
}


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Anna has two stays and Bert one. Each has ten steps, an impossible pulse and twelve unread codes."""
    rows = []
    for who, start in (("anna", 0), ("anna", 50), ("bert", 0)):
        events = [(0, "IN", ""), (10, "OUT", ""), (0.5, "LAB//1//bpm", 999)]
        events += [(hour, "LAB//1//bpm", 60 + hour) for hour in range(10)]
        events += [(hour, "LAB//3//mmHg", 40 + hour) for hour in range(10)]
        events += [(hour, "LAB//2//mmol/L", hour) for hour in (2, 6)]
        events += [(1, code, 1) for code in [*"abcdefghij", "x11", "x12"]]
        for hour, code, value in events:
            rows.append(f"{who},{datetime(2040, 5, 1) + timedelta(hours=start + hour)},{code},{value}\n")
    return Folder(tmp_path_factory.mktemp("ward")).long("".join(rows), **WARD)


def words(record):
    return " ".join(re.sub(r"<[^>]*>", " ", render_report(record)).split())


def test_errors_and_shares_tell_the_same_story():
    record = run_model("model1-p3")[1]
    errors, shares = np.array(record.forecast_error), np.array(record.left_out)
    assert [each.error for each in record.diagnostics.forecasts] == [tuple(each) for each in errors.T]
    assert (np.diff(errors, axis=0) <= 0).all() and shares[0].max() > 0.1
    after_all_steps = errors**2 * (1 - shares)
    assert np.allclose(after_all_steps, after_all_steps[0], rtol=1e-5)


def test_the_unread_names_add_up_to_their_count(ward):
    assert warned(ward, "were not read (12): a, b, c, d, e, f, g, h and 4 more.")


def test_unread_values_are_the_persons_and_not_the_first_stays(ward, tmp_path):
    assert [sum(each.dropped.values()) for each in ward.summary.patients] == [1, 1, 1]
    assert {each.id: sum(each.dropped.values()) for each in ward.summary.unplaced} == {"anna": 24, "bert": 12}
    assert "anna (24), bert (12)" in describe(ward)
    assert "anna" not in str(Pseudonyms(b"key").cohort(ward.summary, tmp_path))


def test_stays_and_people_are_told_apart(ward):
    text = words(run_model("model1-p3")[1].model_copy(update={"cohort": ward.summary}))
    assert "3 stays of 2 patients, read as" in text and "Stay Coverage" in text
    assert re.search(r"pulse: [^:]* dropped 3 2 ", text) and "settings dropped 36 2 " in text


def test_a_carried_variable_is_as_often_missing_as_in_the_estimate(ward):
    panel = ward.panel(Settings(**WARD))
    assert np.isnan(panel.context[:, panel.context_names.index("lactate")]).mean() == 0.3
    text = words(run_model("model1-p3")[1].model_copy(update={"cohort": ward.summary}))
    assert "measured in 6 steps, carried forward as context, and then still missing in 30%" in text


def test_a_variable_takes_the_files_unit_unless_it_was_scaled(ward):
    assert [each.unit for each in ward.summary.variables] == ["bpm", "mmol/L", ""]


def test_only_settings_that_differ_from_the_defaults_are_shown():
    assert changed_settings(Settings().model_dump(mode="json")) == {}
    tables = [{"file": "a.csv", "variables": {"pulse": {"source": "HR"}}}]
    settings = Settings(preset="none", tau=0.4, variables={"pulse": {"carry": True}, "x": {}}, tables=tables)
    assert changed_settings(settings.model_dump(mode="json") | {"retired": 3}) == {
        "preset": "none",
        "tau": 0.4,
        "variables.pulse": {"carry": True},
        "variables.x": {},
        "tables[1].file": ["a.csv"],
        "tables[1].variables.pulse": [{"source": ["HR"]}],
        "retired": 3,
    }
