"""R's .rds and .rda files, which the tests write byte by byte as R's `serialize` does."""

import bz2
import gzip
import lzma
import struct
from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pytest
from cohort_files import counts, load, warned, write

from orderlib.cohort.files import datafile, r_objects
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.r_frames import read_frames
from orderlib.errors import InputError
from orderlib.settings import Settings

NA = -(2**31)
START = datetime(2031, 3, 17, 8)
SECONDS = [START.replace(tzinfo=UTC).timestamp() + 3600 * hour for hour in range(4)]
OWN = {"preset": "none", "variables": {"x": {}}}
CSV = "id,time,x\n" + "".join(f"7,{START + timedelta(hours=hour)}Z,{hour}\n" for hour in range(4))


def ints(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def chars(text, encoding="utf-8"):
    if text is None:
        return ints(9, -1)
    stored = text.encode(encoding)
    return ints(9 | (8 if encoding == "utf-8" else 4) << 12, len(stored)) + stored


def pairs(items):
    named = (ints(2 | 1024, 1) + chars(name.replace("__", ".")) + item for name, item in items.items())
    return b"".join(named) + ints(254)


def vector(kind, length, body, about):
    about = {name.rstrip("_"): text(each) if isinstance(each, str) else each for name, each in about.items()}
    return ints(kind | 512 * bool(about), length) + body + (pairs(about) if about else b"")


def text(*values, **about):
    return vector(16, len(values), b"".join(map(chars, values)), about)


def whole(*values, **about):
    return vector(13, len(values), ints(*values), about)


def real(*values, **about):
    return vector(14, len(values), struct.pack(f">{len(values)}d", *values), about)


def listing(items, **about):
    return vector(19, len(items), b"".join(items.values()), {"names": text(*items), **about})


def sequence(length, first, step):
    about = ints(2, 1) + chars("compact_intseq") + ints(254)
    return ints(238) + about + real(length, first, step) + ints(254)


def frame(rows=4, row_names=None, **columns):
    classes = text("tbl_df", "tbl", "data.frame")
    return listing(columns, class_=classes, row__names=row_names or whole(NA, -rows))


def cohort(patient=7):
    time = real(*SECONDS, class_=text("POSIXct", "POSIXt"), tzone="Asia/Tokyo")
    return frame(id=whole(*[patient] * 4), time=time, x=sequence(4, 0, 1))


def rds(item):
    return b"X\n" + ints(3, 0x40400, 0x30500, 5) + b"UTF-8" + item


def rda(**items):
    return b"RDX3\n" + rds(pairs(items))


def cells(tmp_path, table, **settings):
    path = write(tmp_path / "a.rds", rds(table))
    (sheet,) = read_frames(DataFile(path, path.name), Settings(**settings), preview=False)
    return {name: sheet.column(at).to_list() for at, name in enumerate(sheet.header)}


PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd", True)]


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize("name", ["a.rds", "a.RData"])
def test_a_data_frame_gives_the_table_of_its_csv(tmp_path, name, pack):
    write(tmp_path / "in" / name, pack(rds(cohort()) if name == "a.rds" else rda(trial=cohort())))
    assert load(tmp_path / "in", **OWN).table.equals(load(write(tmp_path / "a.csv", CSV), **OWN).table)


LONDON = [datetime(2031, 3, 30, tzinfo=UTC).timestamp() + 3600 * hours for hours in (0, 23)]
CLOCK = {"sec": real(0, 30), "min": whole(5, NA), "hour": whole(8, 8), "mday": whole(17, 17)}
CLOCK |= {"mon": whole(2, 2), "year": whole(131, 131)}
COLUMNS = {
    "factor": (whole(2, NA, levels=text("10", "2"), class_="factor"), ["2", None]),
    "logical": (vector(10, 2, ints(1, NA), {}), ["true", None]),
    "id": (real(100_000, float("nan")), ["100000", None]),
    "text": (vector(16, 2, chars("é", "latin-1") + chars(None), {}), ["é", None]),
    "falling": (sequence(2, 9, -1), ["9", "8"]),
    "integer64": (
        vector(14, 2, struct.pack(">2q", 2**53 + 1, -(2**63)), {"class": "integer64"}),
        ["9007199254740993", None],
    ),
    "Date": (real(0.5, 1e9, class_="Date"), ["1970-01-01", "impossible time (1000000000)"]),
    "midnights": (real(*LONDON, class_="POSIXct", tzone="Europe/London"), ["2031-03-30", "2031-03-31"]),
    "POSIXlt": (listing(CLOCK, class_="POSIXlt"), ["2031-03-17T08:05:00", None]),
    "yearmon": (real(2031, 2031 + 11 / 12, class_="yearmon"), ["2031-01-01", "2031-12-01"]),
    "difftime": (real(4, -0.25, class_="difftime", units="days"), ["96:00:00", "-06:00:00"]),
    "scaled": (real(1.5, 2, dim=whole(2, 1)), ["1.5", "2"]),
    "matrix": (real(1, 2, 3, 4, dim=whole(2, 2)), [None, None]),
    "list": (listing({"a": real(1), "b": real(2)}), [None, None]),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_each_class_of_column(tmp_path, kind):
    column, expected = COLUMNS[kind]
    assert cells(tmp_path, frame(2, n=whole(1, 2), it=column))["it"] == expected


@pytest.mark.parametrize("time_format", ["hours", "days"])
def test_a_difftime_is_a_time_in_any_unit_and_a_variable_in_its_own(tmp_path, time_format):
    time, sleep = (
        real(*each, class_="difftime", units="mins") for each in ([0, 1440, 2880], [400, 410, 390])
    )
    file = write(tmp_path / "a.rds", rds(frame(3, id=whole(1, 1, 1), time=time, x=sleep)))
    assert load(file, step="1d", time_format=time_format, **OWN).table["x"].to_list() == [400, 410, 390]


def test_havens_labels_name_categories_and_its_missing_codes_are_counted(tmp_path):
    tagged = struct.pack(">3dQ", 1, 2, 1, 0x7FF00061000007A2)
    table = frame(
        id=text(*"aaaa"),
        time=real(0, 1, 2, 3, class_="Date"),
        x=real(1, -9, 98, 2, class_="haven_labelled", na_values=real(-9), na_range=real(90, 99)),
        ward=vector(14, 4, tagged, {"labels": real(1, 2, names=text("ICU", "Home"))}),
    )
    variables = {"x": {}, "ward": {"category": True}}
    found = load(write(tmp_path / "a.rds", rds(table)), preset="none", step="1d", variables=variables)
    assert found.table["time"][0].date() == date(1970, 1, 1)
    assert (found.table["x"].to_list(), sorted(found.labels["ward"])) == ([1, None, None, 2], ["home", "icu"])
    assert counts(found, "dropped", "declares as missing") == 3


def test_row_names_are_a_column_where_they_may_be_ids(tmp_path):
    named, numbered = (frame(row_names=each, x=real(1, 2)) for each in (text("pa", "pb"), whole(5, 9)))
    assert cells(tmp_path, named)["rownames"] == ["pa", "pb"]
    assert list(cells(tmp_path, numbered)) == ["x"]
    assert cells(tmp_path, numbered, patient_column="rownames")["rownames"] == ["5", "9"]


def test_the_frames_of_a_workspace_are_sheets_and_other_objects_are_passed_over(tmp_path):
    model = listing({"model": cohort(9)}, class_="lm")
    others = {"fit": model, "bytes": ints(24, 3) + b"abc", "base": ints(250)}
    file = write(tmp_path / ".RData", rda(first=cohort(7), **others, arms=listing({"second": cohort(8)})))
    assert load(file, **OWN).table["patient"].unique().sort().to_list() == ["7", "8"]
    assert load(file, sheet="second", **OWN).table["patient"].unique().to_list() == ["8"]
    with pytest.raises(InputError, match=r"no data frame third.*first"):
        load(file, sheet="third", **OWN)


def test_r_files_beside_a_cohort_in_other_files_are_read_only_if_named(tmp_path):
    expected = load(write(tmp_path / "a.csv", CSV), **OWN).table
    for name, content in {"a.rds": rds(cohort()), "b.rds": rds(cohort(8)), "work.RData": b"?"}.items():
        write(tmp_path / name, content)
    found = load(tmp_path, **OWN)
    assert found.table.equals(expected)
    assert warned(found, "Not read", "a.rds", "b.rds", "work.RData", "[[tables]]")
    assert load(tmp_path, tables=[{"file": "b.rds"}], **OWN).table["patient"].n_unique() == 2


def test_a_cohort_in_r_files_is_read_beside_other_things_and_none_of_it_is_lost(tmp_path):
    files = {
        "a.rds": rds(cohort()),
        "a.rda": rda(a=cohort()),
        "fit.rds": rds(real(1)),
        "ids.csv": "id,age\n7,50",
    }
    for name, content in files.items():
        write(tmp_path / name, content)
    found = load(tmp_path, **OWN)
    assert found.table["x"].to_list() == [0, 1, 2, 3]
    assert warned(found, "another format", "a.rds")
    write(tmp_path / "b.rds", rds(cohort(8))[:-40])
    with pytest.raises(InputError, match=r"b\.rds: the R file is damaged"):
        load(tmp_path, **OWN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rds(real(1, 2, 3, 4, dim=whole(2, 2))), "holds no data frame"),
        (CSV.encode(), "not written by R"),
        (gzip.compress(rds(cohort()))[:-12], "damaged or cut short"),
        (rds(frame(4, id=whole(1, 2))), "a data frame in the R file is damaged"),
        (rds(frame(1, id=whole(3, levels=text("a"), class_="factor"))), "a data frame in the R file"),
        (rds(ints(19, 1) * 5000), "only R can read"),
        (rds(ints(21, 2**31 - 1)), "more than 3,000,000 objects"),
        (rds(frame(10**8, id=sequence(10**8, 1, 1))), "200 times its size"),
        (rds(frame(2**31 - 1, id=sequence(2**31 - 1, 1, 1))), "more than 200,000,000 cells"),
        (rds(frame(200, id=whole(*[1] * 200, levels=text("a" * 6_000_000), class_="factor"))), "1 GiB"),
    ],
    ids=range(10),
)
def test_what_is_no_table_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / "a.rds", content), **OWN)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_file_that_unpacks_out_of_proportion_is_refused(tmp_path, pack, monkeypatch):
    monkeypatch.setattr(datafile, "_SMALL_BYTES", 1000)
    with pytest.raises(InputError, match="200 times its size"):
        load(write(tmp_path / "a.rds", pack(rds(ints(14, 100_000) + bytes(800_000)))))


def test_a_repeated_text_counts_once_toward_the_limit_on_objects(tmp_path, monkeypatch):
    monkeypatch.setattr(r_objects, "MAX_OBJECTS", 100)
    assert len(cells(tmp_path, frame(200, word=text(*"ab" * 100)))["word"]) == 200
    with pytest.raises(InputError, match="more than 100 objects"):
        cells(tmp_path, frame(200, word=text(*map(str, range(200)))))
