"""JSON, stacked tables, statistical files, workbooks, Parquet and MEDS."""

import json
from datetime import datetime, timedelta

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
from cohort_files import MEDS_VARIABLES, as_text, counts, invent, load, warned, widen, write, write_meds
from hypothesis import given, settings
from hypothesis import strategies as st

from orderlib.cohort.files import records, sheet
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.formats import read_sheets
from orderlib.cohort.layouts.columns import Columns
from orderlib.errors import InputError
from orderlib.settings import Settings

TIMES = [datetime(2031, 3, 17, 8) + timedelta(hours=hour) for hour in range(4)]
WIDE = widen(invent(hours=12))
seeded = settings(max_examples=40, derandomize=True, database=None, deadline=None)


def sheets(path):
    return read_sheets(DataFile(path, path.name), Settings(), Columns(Settings()).score)


def own(**variables):
    return {"preset": "none", "variables": variables}


WRITERS = {
    "a.json": lambda path: WIDE.write_json(path),
    "a.jsonl": lambda path: WIDE.write_ndjson(path),
    "held.json": lambda path: write(
        path, f'{{"about": {{"v": 1}}, "data": {{"rows": {WIDE.write_json()}}}}}'
    ),
    "a.psv": lambda path: write(path, as_text(WIDE, separator="|", null_value="NaN")),
    "a.dta": lambda path: pyreadstat.write_dta(WIDE.to_pandas(), path),
    "a.sav": lambda path: pyreadstat.write_sav(WIDE.to_pandas(), path),
    "a.zsav": lambda path: pyreadstat.write_sav(WIDE.to_pandas(), path, compress=True),
    "a.xpt": lambda path: pyreadstat.write_xport(WIDE.to_pandas(), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_gives_the_table_of_its_csv_and_obeys_the_limit(tmp_path, name, monkeypatch):
    expected = load(write(tmp_path / "plain.csv", as_text(WIDE))).table
    (tmp_path / "in").mkdir()
    WRITERS[name](tmp_path / "in" / name)
    assert load(tmp_path / "in").table.equals(expected)
    monkeypatch.setattr(sheet, "MAX_CELLS", 50)
    with pytest.raises(InputError, match="more than 50 cells"):
        load(tmp_path / "in")


def test_files_that_are_passed_over_are_named(tmp_path):
    expected = load(write(tmp_path / "a.csv", as_text(WIDE))).table
    WRITERS["a.dta"](tmp_path / "a.dta")
    for name, text in {"b.rds": "?", "about.json": '{"v": 1}', "codes.json": '[{"k": 1}]'}.items():
        write(tmp_path / name, text)
    cohort = load(tmp_path)
    assert cohort.table.equals(expected)
    assert warned(cohort, "another format", "a.dta")
    assert all(warned(cohort, "Not read", name) for name in ("b.rds", "about.json", "codes.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"time": 1},\n{"time"', "line 2, column 8: the JSON is damaged"),
        ('[{"time": 1}, 5]', "record 2: this is not a record"),
        ('[{"a": 1, "a": 2}]', 'the field "a" twice'),
        ("[" * 100_000, "nested more than 20"),
        ("[" + '{"a":' * 30 + "1" + "}" * 30 + "]", "nested more than 20"),
        ("[{}]", "no columns"),
        ("[1, 2]", "holds no records"),
        (json.dumps([{str(key): 1} for key in range(5001)]), "more than 5,000 fields"),
    ],
    ids=range(8),
)
def test_bad_json_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / "a.json", text))


def test_large_json_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MAX_JSON_BYTES", 100)
    with pytest.raises(InputError, match="the JSON is larger"):
        load(write(tmp_path / "a.json", WIDE.write_json()))


VALUES = st.integers() | st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(st.lists(st.dictionaries(st.sampled_from("abc"), VALUES, min_size=1), min_size=1), st.booleans())
def test_json_keeps_every_number_and_its_place(tmp_path_factory, rows, as_lines):
    nested = [{"in": row} for row in rows]
    text = "\n".join(map(json.dumps, nested)) if as_lines else json.dumps(nested, indent=1)
    (found,) = sheets(write(tmp_path_factory.mktemp("json") / "a.jsonl", text))
    for number, (row, (place, *cells)) in enumerate(zip(rows, found.cells.rows(), strict=True), 1):
        read = {name[3:]: json.loads(cell) for name, cell in zip(found.header, cells, strict=True) if cell}
        assert (place, read) == (number, row)


@seeded
@given(
    shapes=st.lists(st.tuples(st.integers(2, 5), st.integers(2, 60)), min_size=2, max_size=4),
    mark=st.sampled_from(",;\t|"),
    titles=st.sampled_from([[], ["Export", ""], ["Name,A B", "Born,1/1/2000", "Made,2/2/2031", ""]]),
    gap=st.sampled_from([[""], ["", ""], [",,"], ["-----"], ["", "Next table"]]),
)
def test_stacked_tables_keep_their_rows_and_lines(tmp_path_factory, shapes, mark, titles, gap):
    lines, expected = list(titles), []
    for letter, (width, height) in zip("pqrs", shapes, strict=False):
        header = ("when time", *(letter * size for size in range(1, width + 1)))
        lines += [*(gap if expected else []), ",".join(header)]
        rows = [(len(lines) + 1 + row, str(TIMES[0]), *[str(row)] * width) for row in range(height)]
        lines += [",".join(row[1:]) for row in rows]
        expected.append((header, rows))
    file = write(tmp_path_factory.mktemp("stacked") / "a.csv", "\n".join(lines).replace(",", mark))
    assert [(each.header, each.cells.rows()) for each in sheets(file)] == expected


@pytest.mark.parametrize(
    "between", ["\n", "\nid,time,gl,note\n", "\na,NA,NA,no date\n", 'a,,,"one\n\ntime, date, place"\n']
)
def test_one_table_with_blank_lines_stays_one(tmp_path, between):
    rows = "".join(f"a,{time},100,\n" for time in TIMES)
    (found,) = sheets(write(tmp_path / "a.csv", "id,time,gl,note\n" + rows + between + rows))
    assert found.name == ""


def test_sections_are_named_by_their_rules(tmp_path):
    section = f"\n-----,X1,{{}},-----\ntime,gl\n{TIMES[0]},100\n"
    file = write(tmp_path / "a.csv", "Name,A B\n" + section.format("Pump") + section.format("Sensor"))
    assert [each.name for each in sheets(file)] == ["Pump", "Sensor"]


def test_labels_name_categories_and_missing_codes_are_counted(tmp_path):
    frame = pd.DataFrame({"id": 1.0, "time": TIMES, "mood": [1.0, -9, 5, 2], "ward": [1.0, 2, 2, 1]})
    labels = {"id": {1: "pa"}, "mood": {1: "Bad", 5: "Good", -9: "Refused"}, "ward": {1: "ICU", 2: "Home"}}
    file = tmp_path / "a.sav"
    pyreadstat.write_sav(frame, file, variable_value_labels=labels, missing_ranges={"mood": [-9]})
    cohort = load(file, **own(mood={}, ward={"category": True}))
    assert cohort.table["mood"].to_list() == [1, None, 5, 2]
    assert (cohort.table["patient"][0], sorted(cohort.labels["ward"])) == ("pa", ["home", "icu"])
    assert counts(cohort, "dropped", "mood: code that the file declares as missing") == 1
    assert warned(cohort, "mood has labels for 2 codes", "category = true")


def test_statas_short_floats_and_lettered_missing_codes(tmp_path):
    frame = pd.DataFrame({"time": TIMES, "x": [0.1, 0.2, 0.3, 0.7]})
    frame.astype({"x": "float32"}).to_stata(tmp_path / "a.dta", write_index=False)
    assert load(tmp_path / "a.dta", **own(x={})).table["x"].to_list() == [0.1, 0.2, 0.3, 0.7]
    frame["x"] = [1, "a", 3, 4]
    pyreadstat.write_dta(frame, tmp_path / "b.dta", missing_user_values={"x": ["a"]})
    cohort = load(tmp_path / "b.dta", **own(x={}))
    assert (cohort.table["x"].to_list(), counts(cohort, "dropped", "missing")) == ([1, None, 3, 4], 1)


def test_a_workbook_that_lacks_its_middle_is_refused(tmp_path):
    WIDE.write_excel(tmp_path / "a.xlsx")
    data = (tmp_path / "a.xlsx").read_bytes()
    with pytest.raises(InputError, match="workbook is damaged"):
        load(write(tmp_path / "a.xlsx", data[:100] + data[2000:]))


def test_a_workbook_keeps_every_digit_and_counts_its_error_cells(tmp_path):
    values = [1.234567890123e-11, None, 2.5e-10, 7e-9]
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        page = book.add_worksheet()
        for row, cells in enumerate([("id", "time", "x"), *zip(["007"] * 4, TIMES, values, strict=True)], 2):
            page.write_row(row, 1, cells)
        page.write_formula(4, 3, "=1/0", None, "#DIV/0!")
    cohort = load(tmp_path / "a.xlsx", **own(x={}))
    assert sheets(tmp_path / "a.xlsx")[0].column(2).cast(pl.Float64).to_list() == values
    assert cohort.table["patient"][0] == "007"
    assert cohort.table["x"].drop_nulls().to_list() == pytest.approx(
        list(filter(None, values)), rel=1e-6, abs=0
    )
    assert counts(cohort, "dropped", "x: error cell") == 1


def test_error_cells_of_every_kind_are_counted_also_where_they_fill_a_row(tmp_path):
    errors = ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"]
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        page = book.add_worksheet()
        for row, cells in enumerate([("time", "x"), *zip(TIMES, range(4), strict=True)]):
            page.write_row(row, 0, cells)
        for row, error in enumerate(errors, 5):
            page.write_formula(row, 0, "=1/0", None, error)
            page.write_formula(row, 1, "=1/0", None, error)
    assert counts(load(tmp_path / "a.xlsx", **own(x={})), "dropped", "x: error cell") == len(errors)


@pytest.mark.parametrize("zone", ["+05:30", "-03:30", "+14:00", "Asia/Kathmandu"])
def test_parquet_with_any_offset(tmp_path, zone):
    time = pa.array(TIMES, pa.timestamp("us", zone))
    nested = pa.StructArray.from_arrays([time], ["at"])
    pq.write_table(pa.table({"time": time, "gl": [100, 110, 120, 130], "more": nested}), tmp_path / "a.pq")
    assert load(tmp_path / "a.pq").table["time"].dt.replace_time_zone(None).to_list() == TIMES


def test_meds_with_labels_an_empty_shard_and_further_columns(tmp_path):
    write_meds(invent(hours=12), tmp_path)
    expected = load(tmp_path, variables=MEDS_VARIABLES).table
    file = tmp_path / "data/train/0.parquet"
    shard = pl.read_parquet(file)
    shard.clear().write_parquet(tmp_path / "data/train/1.parquet")
    shard.with_columns(value=1, patient_id=2, variable=3, date=4, Time=5).write_parquet(file)
    (tmp_path / "tasks").mkdir()
    shard.select("subject_id", prediction_time="time").write_parquet(tmp_path / "tasks/death.parquet")
    cohort = load(tmp_path, variables=MEDS_VARIABLES)
    assert (cohort.summary.format, cohort.table.equals(expected)) == ("MEDS", True)
    assert warned(cohort, "under data/ only", "tasks/death.parquet")
