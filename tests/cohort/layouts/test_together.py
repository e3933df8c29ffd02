"""Small tables that are read together give what each gives alone."""

import zipfile
from collections import Counter
from unittest.mock import Mock

import polars as pl
import pytest
from cohort_files import as_text, invent, load, widen, write

from orderlib import InputError
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.packed import Packed
from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.reading import read_sources
from orderlib.cohort.sources import find_sources
from orderlib.settings import Settings

PATIENTS = invent(patients=6, hours=7).partition_by("patient")
ROW = "2031-03-13T02:10:00,glucose,100\n"


def long(rows, **options):
    return as_text(rows.drop("patient"), **options)


def wide(rows, **options):
    columns = ["time", "glucose", "carbs", "bolus"]
    return as_text(widen(rows).select(columns), **options)


def write_each(folder, form, change=str):
    """A file for each patient. `change` is applied to the text of the fourth, 904.csv."""
    for number, rows in enumerate(PATIENTS):
        text = form(rows)
        write(folder / f"{rows['patient'][0]}.csv", change(text) if number == 3 else text)


def add(*lines):
    return lambda text: text + "".join(lines)


def pressures(rows):
    return as_text(widen(rows).select("time", "glucose", bp=pl.lit("120/80")))


def statuses(rows):
    return long(rows.with_columns(status=pl.col("variable").replace({"carbs": "void"})))


SYSTOLIC = {"variables": {"systolic": {"source": "bp", "part": 1}}}
CASES = {
    "long": (long, add(ROW.replace("glucose", "pulse"), ROW.replace("100", "High"), ROW), {}),
    "with ids": (as_text, add("901," + ROW), {}),
    "quoted": (lambda rows: long(rows, quote_style="always"), add('2031-03-13T02:10:00,"a\nb",1\n'), {}),
    "copied row": (wide, add("2031-03-13T02:10:00,100,,2\n" * 2), {}),
    "zeros in one file": (wide, lambda text: text.replace(",\n", ",0\n", 12), {}),
    "unread column": (lambda rows: long(rows.with_columns(ward=pl.lit("A"))), str, {}),
    "decimal comma": (long, add(ROW.replace("100", '"99,5"')), {}),
    "other dates": (long, add("13/03/2031 02:10,glucose,100\n"), {}),
    "no time": (long, add(",glucose,100\n"), {}),
    "short row": (wide, add("2031-03-13T02:10:00,100\n"), {}),
    "total": (long, add("Total,,12\n"), {}),
    "title": (long, lambda text: "Export\n" + text, {}),
    "windows": (long, lambda text: text.replace("\n", "\r\n").encode("utf-16"), {}),
    "words in one file": (long, add(ROW.replace("glucose,100", "mood,low")), {"variables": {"mood": {}}}),
    "selected rows": (statuses, str, {"drop_rows": {"status": "void"}}),
    "parts": (pressures, add("2031-03-13T02:10:00,100,n/a\n"), SYSTOLIC),
    "dates alone": (long, add("2031-03-13,glucose,100\n"), {}),
    "closing stamps": (wide, add("2031-03-13T05:07:00,100,,2\n"), {"stamps": "end"}),
    "no last line end": (long, str.rstrip, {}),
    "skipped": (long, add(ROW.replace("100", "1OO")), {"skip_unreadable": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_same_events_counts_and_warnings(tmp_path, case):
    form, change, given = CASES[case]
    write_each(tmp_path, form, change)
    settings = Settings(**given)
    found = find_sources(tmp_path, settings)
    alone = [events for source in found for events in read_sources([source], settings)]
    joined = list(read_sources(found, settings))
    assert max(len(batch.files) for batch in joined) >= (2 if case == "skipped" else 5)
    assert Counter(row for each in joined for row in each.table.rows()) == Counter(
        row for each in alone for row in each.table.rows()
    )
    first, second = (build_cohort(Packed.of(batches, settings), settings) for batches in (joined, alone))
    assert first.table.equals(second.table)
    assert first.summary == second.summary


@pytest.mark.parametrize(
    ("form", "change", "given"),
    [
        (long, add(ROW.replace("100", "1OO")), {}),
        (long, add(ROW.replace("100", "10,5")), {}),
        (long, add(ROW.replace("100", '"100'), ROW, ROW), {}),
        (long, add(ROW.replace("glucose", "")), {}),
        (long, add("03/04/2031 02:10,glucose,100\n"), {}),
        (long, add(ROW[:23]), {}),
        (as_text, add("," + ROW), {}),
        (pressures, lambda text: text.replace("120/80", "120-80"), SYSTOLIC),
    ],
)
def test_a_fault_is_reported_with_its_own_file_and_line(tmp_path, form, change, given):
    write_each(tmp_path, form, change)
    with pytest.raises(InputError, match=r"904\.csv") as alone:
        load(tmp_path / "904.csv", **given)
    with pytest.raises(InputError) as joined:
        load(tmp_path, **given)
    assert str(joined.value) == str(alone.value)


def test_one_file_does_not_prove_how_another_writes_its_dates_and_numbers(tmp_path):
    header = "time;variable;value\n"
    write(tmp_path / "a.csv", header + "13/03/2031 02:10;glucose;99,5\n")
    write(tmp_path / "b.csv", header + "03/13/2031 02:10;glucose;98.5\n")
    table = load(tmp_path).table
    assert (table["glucose"].to_list(), table["time"].n_unique()) == ([99.5, 98.5], 1)
    write(tmp_path / "b.csv", header + "03/04/2031 02:10;glucose;98.5\n")
    with pytest.raises(InputError, match=r"b\.csv, line 2: .* day first or month first"):
        load(tmp_path)


def write_many(folder, files, first):
    for number in range(files):
        write(folder / f"{number:04}.csv", "time,variable,value\n" + (ROW if number else first))


@pytest.mark.parametrize("row", [ROW.replace("100", "1OO"), ROW.replace("03-13", "13-33")])
def test_a_fault_in_the_first_of_thousands_of_files_leaves_the_rest_unopened(tmp_path, monkeypatch, row):
    write_many(tmp_path, 2_000, row)
    opened, real = set(), DataFile.open
    monkeypatch.setattr(DataFile, "open", lambda file: opened.add(file.name) or real(file))
    with pytest.raises(InputError, match=r"0000\.csv, line 2: "):
        load(tmp_path)
    assert opened == {"0000.csv"}


def test_a_faulty_first_file_may_be_skipped_or_be_due_to_a_misspelt_setting(tmp_path):
    write_many(tmp_path, 120, ROW.replace("100", "1OO"))
    assert [file.name for file in load(tmp_path, skip_unreadable=True).summary.skipped_files] == ["0000.csv"]
    with pytest.raises(InputError, match="vaule"):
        load(tmp_path, drop_rows={"vaule": "1OO"})


def test_a_zip_of_many_files_is_not_listed_for_each_and_may_be_replaced(tmp_path, monkeypatch):
    real, opened = zipfile.ZipFile, Mock(wraps=zipfile.ZipFile)
    monkeypatch.setattr(zipfile, "ZipFile", opened)
    for value in (99, 120):
        with real(tmp_path / "a.zip", "w") as archive:
            for number in range(400):
                archive.writestr(f"{number}.csv", "time,variable,value\n" + ROW.replace("100", str(value)))
        assert load(tmp_path).table["glucose"].to_list() == [value] * 400
    assert opened.call_count < 10
