"""The release's values for the settings of the table. `stored/ward/mdp-order.toml` has the other keys."""

import polars as pl
import pytest
import xlsxwriter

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
