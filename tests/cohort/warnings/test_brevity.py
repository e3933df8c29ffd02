"""Each finding once, and settings without effect."""

import pytest
from cohort_files import load, warned, write

from orderlib import InputError
from orderlib.cohort.printout import describe
from orderlib.settings import Settings, idle_settings, load_settings

TABLE = "id,time,glucose,drip\n{0},2031-03-14 08:00,High,5\n{0},2031-03-14 09:00,120,6\n"


def test_many_patients_take_few_lines(tmp_path):
    for number in range(25):
        write(
            tmp_path / f"bed {number}.csv",
            TABLE.format(f"p{number}") + f"p{number},,100,\n" * (1 + number % 2),
        )
    cohort = load(tmp_path)
    (timeless,) = (text for text in cohort.summary.warnings if "without a time" in text)
    assert "Likewise 24 more times: bed 1.csv" in timeless
    assert describe(cohort).count("word such as High") == 1 and "the worst 10 of 25" in describe(cohort)
    assert describe(cohort, everything=True).count("word such as High") == 25


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"sheet": "Events"}, "sheet"),
        ({"end_column": "Until"}, "end_column"),
        ({"patient_from": "file", "patient_column": "id"}, "patient_column"),
    ],
)
def test_a_harmless_setting_without_effect_is_warned_of(files, settings, key):
    assert warned(files.csv(TABLE.format("a"), **settings), f"{key} has no effect")
    assert "learner has no effect" in idle_settings(Settings(learner="forest"))[0]


def test_an_empty_column_of_ends_is_no_error(files):
    text = "id,time,Until,code,value\na,2031-03-14 08:00,,glucose,100\na,2031-03-14 08:00,,drip,5\n"
    cohort = files.csv(text, end_column="Until", variables={"drip": {"aggregation": "rate"}})
    assert warned(cohort, "end_column has no effect")


def test_a_harmful_one_is_an_error(files):
    with pytest.raises(InputError, match="drip would never stop"):
        files.csv(TABLE.format("a"), end_column="Until", variables={"drip": {"aggregation": "rate"}})
    with pytest.raises(InputError, match="patient_from would blend"):
        files.csv(TABLE.format("a") + "b,2031-03-14 08:00,90,1\n", patient_from="file", patient_column="id")
    with pytest.raises(InputError, match=r"s\.toml: given has no effect"):
        load_settings(write(files.path / "s.toml", 'given = "hour"'), method="plugin")
