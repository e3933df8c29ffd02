"""A large table that is read piece by piece gives what it gives when it is read whole."""

import gzip
from datetime import datetime

import polars as pl
import pytest
from cohort_files import as_text, counts, invent, load, warned, widen, write

from orderlib import InputError
from orderlib.cohort.files import parquet, pieces
from orderlib.cohort.layouts.plans import Plans
from orderlib.cohort.layouts.unused_rows import UnusedRows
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
        monkeypatch.setattr(pieces, "PIECE_BYTES", size)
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
    "a run of short rows": (with_short_rows(range(150, 190)), {}),
    "mostly short rows": (with_short_rows({*range(1, 200), 230}), {}),
    "short rows and no last line end": (with_short_rows({5, EVENTS.height}).rstrip(), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_gives_the_same_table_counts_and_warnings(tmp_path, cut_small, form):
    content, settings = FORMS[form]
    assert_same_in_pieces(write(tmp_path / "a.csv", content), cut_small, **settings)


@pytest.mark.parametrize("written", [False, True])
def test_unused_rows_show_whether_a_date_alone_means_midnight(tmp_path, cut_small, written):
    """The rows in use are far from midnight. One unused row may show that the table spells it out."""
    time = pl.col("time")
    hours = pl.datetime_range(datetime(2031, 3, 12, 1), datetime(2031, 3, 20, 12), "1h", eager=True)
    pulse = pl.DataFrame({"patient": "901", "time": hours, "variable": "pulse", "value": 70})
    glucose = pulse.filter(time.dt.hour() % 6 == 0).with_columns(
        variable=pl.lit("glucose"), value=100 + time.dt.day()
    )
    text = as_text(pl.concat([pulse, glucose], how="vertical_relaxed").sort("time"), "%F %T").replace(
        " 00:00:00", ""
    )
    if written:
        text = with_lines("901,2031-03-14 00:00:00,pulse,70", at=30, text=text)
    cohort = assert_same_in_pieces(write(tmp_path / "a.csv", text), cut_small)
    assert counts(cohort, "dropped", "no time") == (8 if written else 0)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.parquet"])
def test_unused_rows_are_counted_and_never_held_together(tmp_path, cut_small, name):
    path = write(tmp_path / name, gzip.compress(TEXT.encode()))
    if name == "a.parquet":
        EVENTS.write_parquet(path)
    cohort = assert_same_in_pieces(path, cut_small)
    assert counts(cohort, "dropped", "not named") == 2 * USED.height
    assert warned(cohort, "pulse", "steps")
    plans = Plans(Settings())
    [sheet] = plans.sheets(find_sources(path, Settings())[0].files[0], select=UnusedRows(plans).remove)
    assert USED.height <= sheet.cells.height < EVENTS.height / 2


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


def test_only_rows_in_use_count_towards_the_limit(files, cut_small, monkeypatch):
    cut_small()
    monkeypatch.setattr(pieces, "MAX_CELLS", 2 * EVENTS.height)
    files.csv(TEXT)
    with pytest.raises(InputError, match="the rows that are read have more than"):
        files.csv(TEXT, variables={"pulse": {}})
