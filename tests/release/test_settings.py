"""The releases' defaults, and their values for the settings of the table. `stored/` has the other keys."""

import polars as pl
import pytest
import xlsxwriter

from orderlib import read_cohort

DEFAULTS = {
    "method": "debiased", "learner": "lightgbm", "max_order": 6, "reach": 5, "given": "auto", "splits": 5,
    "seed": 0, "tolerance": 0.02, "tau": 0.5, "eta": 3, "ridge": "auto", "ridge_exponent": 1,
    "compare": False, "pseudonyms": False, "preset": "diabetes", "step": "1h", "overnight": False,
    "basal_in_action": False, "min_readings": 1, "skip_unreadable": False,
}  # fmt: skip
#: These are off, or found from the data, unless they are set.
UNSET = (
    "directions name variables stay_column stay_start stay_end stay_gap context max_silence exclude_patients "
    "patient_column patient_from time_column variable_column value_column end_column time_format stamps "
    "timezone decimal missing encoding keep_rows drop_rows tables sheet ignore_files terminal terminal_within"
)
WIDE = "id,time,glucose,x\na,2031-01-06 00:00,100,1\na,2031-01-06 00:30,110,3\na,2031-01-06 01:00,120,5\n"


@pytest.fixture
def table(command, tmp_path):
    """The table that `check` makes of the folder `cohort`, with these settings and files."""

    def check(settings, files):
        for name, text in {"settings.toml": settings, **files}.items():
            (tmp_path / "cohort" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "cohort" / name).write_text(text)
        command("check", tmp_path / "cohort", "--hourly", tmp_path / "table.csv")
        return pl.read_csv(tmp_path / "table.csv")

    return check


@pytest.mark.parametrize(
    ("settings", "column", "values"),
    [
        ('step = "30min"', "glucose", [100, 110, 120]),
        ('step = "4h"', "glucose", [110]),
        ('step = "1d"', "glucose", [110]),
        ('step = "1w"', "glucose", [110]),
        ('stamps = "end"', "glucose", [100, 115]),
        ("min_readings = 2", "glucose", [105, None]),
        ("missing = 110", "glucose", [100, 120]),
        ('preset = "none"\nvariables.y = "x"', "y", [2, 5]),
        ('context = ["hour", "weekday", "x"]\nvariables.x = {}', "x", [2, 5]),
        ('variables.x = { aggregation = "mean", role = "state", empty = "unknown" }', "x", [2, 5]),
        ('variables.x = { aggregation = "last", role = "context", unit = "kg" }', "x", [3, 5]),
        ('variables.x = { aggregation = "sum", role = "action", empty = "diary" }', "x", [4, 5]),
        ('variables.x = { aggregation = "count", role = "unused", empty = "zero" }', "x", [2, 1]),
        ('variables.x = { aggregation = "rate" }', "x", [2, 5]),
        ("variables.x = { range = [2, 9] }", "x", [3, 5]),
        ('variables.glucose.unit = "mg/dL"', "glucose", [105, 120]),
        ('variables.glucose.unit = "auto"', "glucose", [105, 120]),
        ('variables.bolus = { source = "x", unit = "U" }', "action", [1, 2]),
        ('variables.bolus = { source = "x", unit = "mU" }', "bolus", [0.004, 0.005]),
        ('variables.basal = { source = "x", unit = "U/h" }', "basal", [2, 5]),
        ('variables.basal = { source = "x", unit = "mU/h" }', "basal", [0.002, 0.005]),
        ('variables.basal = { source = "x", unit = "U/min" }', "basal", [120, 300]),
    ],
)
def test_a_setting_shapes_the_table(table, settings, column, values):
    assert table(settings, {"all.csv": WIDE})[column].to_list() == pytest.approx(values)


def test_basal_counts_in_the_action(table):
    text = "id,time,glucose,bolus,basal\na,2031-01-06 00:00,100,3,2\na,2031-01-06 01:00,110,0,2\n"
    assert table("basal_in_action = true", {"all.csv": text})["action"].to_list() == [2, 1]


@pytest.mark.parametrize(
    ("time_format", "written", "read"),
    [
        ("%m/%d/%Y %H:%M", "01/06/2031 00:00", "2031-01-06"),
        ("unix", "1925424000", "2031-01-06"),
        ("unix-ms", "1925424000000", "2031-01-06"),
        ("excel", "47854", "2031-01-06"),
        ("seconds", "604800", "2001-01-08"),
        ("minutes", "10080", "2001-01-08"),
        ("hours", "168", "2001-01-08"),
        ("days", "7", "2001-01-08"),
        ("weeks", "1", "2001-01-08"),
    ],
)
def test_each_time_format_is_read(table, time_format, written, read):
    found = table(f'time_format = "{time_format}"', {"all.csv": f"id,time,glucose\na,{written},100\n"})
    assert found["time"].to_list() == [f"{read}T00:00:00"]


@pytest.mark.parametrize(("origin", "patient"), [("file", "bea"), ("folder", "ann")])
def test_the_id_comes_from_the_path(table, origin, patient):
    found = table(f'patient_from = "{origin}"', {"ann/bea.csv": "time,glucose\n2031-01-06 00:00,100\n"})
    assert found["patient"].to_list() == [patient]


def test_the_id_comes_from_the_chosen_sheets(table, tmp_path):
    (tmp_path / "cohort").mkdir()
    with xlsxwriter.Workbook(tmp_path / "cohort/book.xlsx") as book:
        for name in ("ann", "bea", "cal"):
            pl.DataFrame({"time": ["2031-01-06 00:00"], "glucose": [100]}).write_excel(book, name)
    assert table('patient_from = "sheet"\nsheet = ["ann", "cal"]', {})["patient"].to_list() == ["ann", "cal"]


@pytest.mark.parametrize("settings", ['ignore_files = "dra*"', "skip_unreadable = true"])
def test_a_bad_file_is_passed_over(table, settings):
    assert table(settings, {"all.csv": WIDE, "draft.xml": "<patient"})["glucose"].to_list() == [105, 120]


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_the_settings_keep_their_defaults(tmp_path):
    (tmp_path / "all.csv").write_text(WIDE)
    settings = read_cohort(tmp_path).settings
    assert {name: getattr(settings, name) for name in DEFAULTS} == DEFAULTS
    assert [name for name in UNSET.split() if getattr(settings, name)] == []
    assert read_cohort(tmp_path, {"step": "30min"}).table["glucose"].to_list() == [100, 110, 120]


@pytest.mark.parametrize("settings", ['stay_start = "IN*"\nstay_end = "OUT"', 'stay_gap = "48h"'])
def test_a_record_is_cut_into_stays(table, settings):
    stay = "a,{0} 00:00,IN ICU,\na,{0} 00:10,glucose,100\na,{0} 01:10,glucose,110\na,{0} 01:30,OUT,\n"
    text = "id,time,code,value\n" + stay.format("2031-01-06") + stay.format("2031-01-20")
    found = table(f'variable_column = "code"\nvalue_column = "value"\n{settings}', {"all.csv": text})
    assert found["patient"].to_list() == ["a/1", "a/1", "a/2", "a/2"]


@pytest.mark.parametrize(
    ("settings", "values"),
    [
        ('step = "row"\ntime_column = "count"', [1, 2, 3, 4]),
        ('step = "beep"\ntime_column = "count"', [1, 2, None, 3, 4]),
        ('step = "beep"\ntime_column = ["day", "beep"]\novernight = true', [1, 2, 3, 4]),
    ],
)
def test_steps_are_counted(table, settings, values):
    text = "id,day,beep,count,mood\na,1,1,1,1\na,1,2,2,2\na,2,1,4,3\na,2,2,5,4\n"
    found = table(f'preset = "none"\nvariables.mood = {{}}\n{settings}', {"all.csv": text})
    assert found["mood"].to_list() == values
