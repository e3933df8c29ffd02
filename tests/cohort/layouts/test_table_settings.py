"""Settings per table, selected rows, split cells, and ends in wide tables."""

import pytest
from cohort_files import counts, load, warned, write
from pydantic import ValidationError

from orderlib.errors import InputError
from orderlib.settings import Settings

DRIP = {"role": "action", "aggregation": "rate", "empty": "zero"}
DOSE = {"role": "action", "aggregation": "sum"}
ICU = {
    "preset": "none",
    "patient_column": "stay",
    "time_format": "minutes",
    "variables": {"pulse": {}, "urea": {}, "drug": DRIP},
    "tables": [
        {"file": "monitor", "time_column": "seen", "variables": {"pulse": "hr"}},
        {"file": "lab*", "time_column": "drawn", "variable_column": "test", "value_column": "result"},
        {
            "header": ["infused", "speed"],
            "patient_column": "unit_stay",
            "time_column": "begun",
            "time_format": "hours",
            "variable_column": "infused",
            "value_column": "speed",
            "variables": {"drug": {"source": "Dopa*", "scale": 2}},
        },
    ],
}
ORDERS = """patient,time,end,variable,value,speed,status
a,2031-03-04 08:00,,pulse,60,,
a,2031-03-04 09:00,,pulse,62,,
a,2031-03-04 08:00,2031-03-04 09:00,fluid,900,9,CANCELLED
a,2031-03-04 08:00,2031-03-04 10:00,fluid,300,3,Done
a,never,,fluid,lots,,Cancelled
"""


@pytest.fixture
def icu(tmp_path):
    write(tmp_path / "monitor.csv", "stay,seen,hr\n5,-40,61\n5,-20,63\n5,30,70\n5,90,75\n")
    write(tmp_path / "labs.csv", "row,stay,drawn,test,result\n1,5,10,urea,7\n2,5,80,urea,9\n")
    write(tmp_path / "pumps.csv", "unit_stay,begun,infused,speed\n5,0:30,Dopamine,2\n")
    return tmp_path


def test_tables_with_different_columns_join(icu):
    cohort = load(icu, **ICU)
    assert cohort.table["pulse"].to_list() == [62, 70, 75]
    assert cohort.table["urea"].to_list() == [None, 7, 9]
    assert cohort.table["drug"].to_list() == [0, 2, 4]
    assert not warned(cohort, "several layouts")


def test_the_settings_come_back_from_their_saved_form():
    settings = Settings(**ICU)
    assert Settings(**settings.model_dump(mode="json")) == settings
    assert not settings.has_clock


def test_a_wide_table_takes_back_the_columns_of_the_long_ones(tmp_path):
    write(tmp_path / "long.csv", "id,time,what,n\na,2031-03-04 08:00,urea,7\n")
    write(tmp_path / "wide.csv", "id,time,pulse\na,2031-03-04 08:00,60\n")
    write(tmp_path / "costs.csv", "\x00")
    tables = [{"file": "wide", "variable_column": "", "value_column": ""}, {"file": "costs", "ignore": True}]
    settings = {"variable_column": "what", "value_column": "n", "variables": {"pulse": {}, "urea": {}}}
    table = load(tmp_path, preset="none", tables=tables, **settings).table
    assert table.select("pulse", "urea").rows() == [(60, 7)]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"file": "monitr", "decimal": ","}, r"Entry 4 of \[\[tables\]\] \(file monitr\) is for no table"),
        ({"file": "labs.csv", "decimal": ","}, "takes the first entry that fits"),
    ],
)
def test_an_entry_for_no_table_is_refused(icu, entry, message):
    with pytest.raises(InputError, match=message):
        load(icu, **ICU | {"tables": [*ICU["tables"], entry]})


def test_a_source_that_no_table_has_is_refused(icu):
    pumps = ICU["tables"][2] | {"variables": {"drug": "Dobutamine"}}
    with pytest.raises(InputError, match="No file has values under Dobutamine"):
        load(icu, **ICU | {"tables": [*ICU["tables"][:2], pumps]})


def test_dates_and_elapsed_times_are_not_joined(icu):
    with pytest.raises(InputError, match="cannot be joined"):
        load(icu, **ICU | {"time_format": None})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tables": [{"time_column": "t"}]}, "say which tables"),
        ({"tables": [{"file": "a", "variables": {"pulse": "hr"}}]}, "names the variable 'pulse'"),
        ({"variables": {"carbs": {"separator": "-"}}}, "separator needs part"),
        ({"variables": {"carbs": {"duration_unit": "hours"}}}, "needs duration_column"),
        ({"variables": {"carbs": {"end_column": "a", "duration_column": "b"}}}, "not both"),
        ({"variables": {"glucose": {"duration_column": "b"}}}, "has no use for an end"),
    ],
)
def test_settings_without_effect_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Settings(**settings)


@pytest.mark.parametrize(
    ("settings", "fluid", "cause"),
    [
        ({"drop_rows": {"status": "cancelled"}}, {}, "rows: not selected"),
        ({"keep_rows": {"Status": ["", "do*"]}}, {}, "rows: not selected"),
        ({"tables": [{"file": "*", "drop_rows": {"status": "Cancelled"}}]}, {}, "rows: not selected"),
        ({"drop_rows": {"time": "never"}}, {"keep_rows": {"status": "Done"}}, "not selected"),
    ],
)
def test_rows_that_are_left_out_may_hold_anything_and_are_counted(tmp_path, settings, fluid, cause):
    variables = {"pulse": {}, "fluid": DOSE | fluid}
    cohort = load(write(tmp_path / "orders.csv", ORDERS), preset="none", variables=variables, **settings)
    assert cohort.table["fluid"].to_list() == [150, 150]
    assert counts(cohort, "dropped", cause) == 2


def test_a_variable_has_its_own_column_of_values(tmp_path):
    variables = {"pulse": {}, "fluid": DRIP | {"value_column": "speed"}}
    path = write(tmp_path / "orders.csv", ORDERS)
    cohort = load(path, preset="none", variables=variables, drop_rows={"status": "Cancelled"})
    assert cohort.table.select("pulse", "fluid").rows() == [(60, 3), (62, 3)]


def test_a_selection_that_fits_nothing_is_told(tmp_path):
    path = write(tmp_path / "a.csv", "id,time,glucose,state\na,2031-03-04 08:00,100,ok\n")
    with pytest.raises(InputError, match="No table has a column status"):
        load(path, drop_rows={"status": "bad"})
    with pytest.raises(InputError, match="no column status, which the settings of glucose name"):
        load(path, variables={"glucose": {"drop_rows": {"status": "bad"}}})
    assert warned(load(path, drop_rows={"state": "bda"}), 'drop_rows names "bda"')


@pytest.mark.parametrize("row", ["id,time,BP\na,{},{}", "id,time,variable,value\na,{},BP,{}"])
def test_a_cell_is_split(tmp_path, row):
    header, line = row.split("\n")
    cells = ["121/79", "130 / 88", "n/a", "141/"]
    lines = [line.format(f"2031-03-04 0{hour}:00", cell) for hour, cell in enumerate(cells)]
    variables = {"upper": {"source": "BP", "part": 1}, "lower": {"source": "BP", "part": 2}}
    path = write(tmp_path / "bp.csv", "\n".join([header, *lines, ""]))
    table = load(path, preset="none", variables=variables).table
    assert table.select("upper", "lower").rows() == [(121, 79), (130, 88), (None, None), (141, None)]
    with pytest.raises(InputError, match=r"holds two numbers.*variables.BP.part"):
        load(path, preset="none", variables={"BP": {}})
    write(path, path.read_text().replace("141/", "141"))
    with pytest.raises(InputError, match='line 5: "141" has no "/"'):
        load(path, preset="none", variables=variables)


def test_elapsed_hours_pass_midnight_and_minus_one_is_missing(tmp_path):
    path = write(tmp_path / "7.txt", "Time,Parameter,Value\n00:20,HR,66\n00:50,HR,-1\n26:05,HR,72\n")
    settings = {"preset": "none", "variable_column": "Parameter", "variables": {"HR": {}}, "missing": -1}
    assert load(path, time_format="hours", **settings).table["HR"].to_list() == [66, *[None] * 25, 72]
    with pytest.raises(InputError, match='set time_format = "hours"'):
        load(path, **settings)


@pytest.mark.parametrize(
    ("column", "cell", "entry"),
    [
        ("until", "2031-03-04 09:30", {"end_column": "until"}),
        ("Length (min)", "90", {"duration_column": "Length (min)"}),
        ("length", "1.5", {"duration_column": "length", "duration_unit": "hours"}),
        ("length", "1:30:00", {"duration_column": "length"}),
    ],
)
def test_a_variable_of_a_wide_table_ends(tmp_path, column, cell, entry):
    rows = f"a,2031-03-04 08:00,60,4,5,{cell}\na,2031-03-04 09:00,61,,,\na,2031-03-04 10:00,62,,,\n"
    path = write(tmp_path / "a.csv", f"id,time,pulse,drug,pill,{column}\n{rows}")
    table = load(path, preset="none", variables={"pulse": {}, "drug": DRIP | entry, "pill": DOSE}).table
    assert table.select("drug", "pill").rows() == [(4, 5), (2, 0), (0, 0)]
