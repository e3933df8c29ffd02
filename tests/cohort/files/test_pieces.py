"""A large table that is read piece by piece gives what it gives when it is read whole."""

import gzip
from datetime import datetime, timedelta

import polars as pl
import pytest
from cohort_files import as_text, counts, invent, load, warned, widen, write

from orderlib import InputError
from orderlib.cohort.files import parquet, pieces
from orderlib.cohort.reading import read_sources
from orderlib.cohort.sources import find_sources
from orderlib.settings import Settings

USED = invent(hours=14)
UNUSED = [USED.with_columns(variable=pl.lit(name)) for name in ("pulse", "steps")]
EVENTS = pl.concat([USED, *UNUSED]).sort("patient", "time", maintain_order=True)
TEXT = as_text(EVENTS)
ROW = "902,2031-03-13T08:00:00,glucose,100"


@pytest.fixture
def cut_small(monkeypatch):
    """Call it, and a table of some hundred rows counts as large."""

    def cut(size=2_500):
        monkeypatch.setattr(pieces, "PIECE_LETTERS", size)
        monkeypatch.setattr(parquet, "PIECE_CELLS", size // 10)

    return cut


def with_lines(*lines, at=200, text=TEXT):
    """The table with further lines, of which the first is line `at`."""
    rows = text.split("\n")
    return "\n".join([*rows[: at - 1], *lines, *rows[at - 1 :]])


def with_short_rows(short):
    noted = as_text(EVENTS.with_columns(note=pl.lit("seen"))).split("\n")
    return "\n".join(row.removesuffix(",seen") if at in short else row for at, row in enumerate(noted))


def assert_same_in_pieces(path, cut_small, **settings):
    whole = load(path, **settings)
    cut_small()
    cut = load(path, **settings)
    assert cut.table.equals(whole.table)
    assert cut.summary == whole.summary
    return cut


STATUS = as_text(EVENTS.with_columns(status=pl.when(pl.int_range(pl.len()) % 7 > 0).then(pl.lit("final"))))
STAYS = as_text(EVENTS.with_columns(stay=pl.col("time").dt.hour() // 6))
FORMS = {
    "plain": (TEXT, {}),
    "wide": (as_text(widen(USED).with_columns(note=pl.lit("x" * 80))), {}),
    "windows": (("\ufeffExport\n\n" + TEXT).replace("\n", "\r\n"), {}),
    "utf-16": (TEXT.encode("utf-16"), {}),
    "late cp1252": (with_lines(ROW.replace("902", "Zoë")).encode("cp1252"), {}),
    "decimal commas": (as_text(EVENTS, separator=";", decimal_comma=True), {}),
    "day first": (as_text(EVENTS, "%d/%m/%Y %H:%M"), {}),
    "stated format": (as_text(EVENTS, "%d/%m/%y %H:%M"), {"time_format": "%d/%m/%y %H:%M"}),
    "line breaks in cells": (as_text(EVENTS.with_columns(note=pl.lit('a\n\n"b"\nc'))), {}),
    "remarks": (with_lines("", "# checked", TEXT.partition("\n")[0]) + "Total,,,12", {}),
    "units": (with_lines("id,UTC,name,mg/dL", at=2), {}),
    "stacked": (TEXT + "\nid,time,carbs\n901,2031-03-13T01:00:00,12\n901,2031-03-13T02:00:00,9\n", {}),
    "selected rows": (STATUS, {"keep_rows": {"status": "final"}}),
    "stays": (STAYS, {"stay_column": "stay"}),
    "short rows and no last line end": (with_short_rows({EVENTS.height - 3, EVENTS.height}).rstrip(), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_gives_the_same_table_counts_and_warnings(tmp_path, cut_small, form):
    content, settings = FORMS[form]
    assert_same_in_pieces(write(tmp_path / "a.csv", content), cut_small, **settings)


@pytest.mark.parametrize("first", [datetime(2031, 3, 10), datetime(2031, 3, 29)])
def test_a_piece_whose_dates_prove_no_order_takes_its_neighbours_proof(tmp_path, cut_small, first):
    hours = pl.datetime_range(first, first + timedelta(days=6), "30m", eager=True)
    rows = pl.DataFrame({"patient": "901", "time": hours, "variable": "glucose", "value": 100})
    cohort = assert_same_in_pieces(write(tmp_path / "a.csv", as_text(rows, "%d/%m/%Y %H:%M")), cut_small)
    assert cohort.table["time"].to_list() == hours.gather_every(2).to_list()


def test_a_wide_table_that_was_appended_to_itself_does_not_double_its_doses(tmp_path, cut_small):
    text = as_text(widen(USED).with_columns(note=pl.lit("x" * 80)))
    once = load(write(tmp_path / "a.csv", text))
    cut_small(len(text) // 2)
    assert load(write(tmp_path / "a.csv", text + text)).table.equals(once.table)


def test_a_late_fault_takes_back_the_earlier_pieces_of_a_file_that_is_skipped(tmp_path, cut_small):
    write(tmp_path / "a.csv", with_lines(ROW.replace("100", "1OO"), at=230))
    write(tmp_path / "b.csv", as_text(USED.with_columns(patient="b" + pl.col("patient"))))
    cut_small()
    assert [each.id for each in load(tmp_path, skip_unreadable=True).summary.patients] == ["b901", "b902"]


@pytest.mark.parametrize("name", ["a.csv.gz", "a.parquet"])
def test_unused_rows_are_counted_and_never_held_together(tmp_path, cut_small, name):
    path = write(tmp_path / name, gzip.compress(TEXT.encode()))
    if name == "a.parquet":
        EVENTS.write_parquet(path)
    cohort = assert_same_in_pieces(path, cut_small)
    assert counts(cohort, "dropped", "not named") == 2 * USED.height
    assert warned(cohort, "pulse", "steps")
    batches = list(read_sources(find_sources(path, Settings()), Settings()))
    assert len(batches) > 2
    assert sum(each.table.height for each in batches) == USED.height


@pytest.mark.parametrize(
    "line",
    [
        ROW.replace("100", "1OO"),
        ROW.replace("100", "10,5"),
        ROW.replace("100", '"100'),
        ROW.replace("glucose", ""),
        ROW.replace("glucose", "pulse").replace("03-13", "13-33"),
        ROW.replace("glucose", "pulse").replace("902", ""),
    ],
)
def test_a_fault_is_reported_at_its_line(tmp_path, cut_small, line):
    path = write(tmp_path / "a.csv", with_lines(line, at=230))
    with pytest.raises(InputError, match=r"a\.csv, line 230: ") as whole:
        load(path)
    cut_small()
    with pytest.raises(InputError) as cut:
        load(path)
    assert str(cut.value) == str(whole.value)


def test_a_fault_in_parquet_is_reported_at_its_row(tmp_path, cut_small):
    nameless = pl.when(pl.int_range(1, pl.len() + 1) != 230).then("patient")
    EVENTS.with_columns(nameless).write_parquet(tmp_path / "a.parquet")
    cut_small()
    with pytest.raises(InputError, match="row 230: the row has no patient id"):
        load(tmp_path)


def test_a_file_that_is_cut_short(files, cut_small):
    cut_small()
    with pytest.raises(InputError, match=f"line {EVENTS.height + 2}: the file ends in the middle of a row"):
        files.csv(TEXT + ROW[:26])
