"""Bad input ends in one message with file, place and cause; oversized input is refused early."""

import gzip
import io
import zipfile

import pytest
import xlsxwriter
from cohort_files import HEADER, as_text, counts, invent, load, warned, write, write_ohio, xml

from orderlib import InputError
from orderlib.cohort.sources import find_sources
from orderlib.settings import Settings

ROW = "p1,2031-03-14T08:00:00,glucose,100\n"
CGM = '<glucose_level>\n<event ts="14-03-2031 08:00:00" value="100"/>\n</glucose_level>'
ENTITY = '<!DOCTYPE patient [<!ENTITY a "100">]>'


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xml", xml(CGM)[:-30], r"a\.xml, line \d: .*cut short"),
        ("a.xml", xml(CGM.replace("14-03", "03-14")), r'line 3: "03-14-2031 08:00:00" is not a valid time'),
        ("a.xml", xml(CGM.replace("100", "1OO")), r'line 3: "1OO" is not a number'),
        ("a.xml", ENTITY + xml(CGM.replace("100", "&a;")), "entities, which are never expanded"),
        ("a.xml", '<!DOCTYPE patient SYSTEM "a.dtd">' + xml(CGM), "entities"),
        ("a.xml", "<html/>", "not OhioT1DM XML"),
        ("a.xml", "", "empty"),
        ("a.csv", "", "empty"),
        ("a.csv", HEADER, "no rows"),
        ("a.csv", ROW * 3, "no header row"),
        ("a.csv", HEADER + ROW + "\n" + ROW.replace("100", "10,5"), "line 4: the row has 5 fields"),
        ("a.csv", HEADER + ROW + ROW[:26], "line 3: the file ends in the middle of a row"),
        ("a.csv", HEADER + ROW.replace("100", '"100') + ROW * 2, "line 2: a quotation mark is never closed"),
        ("a.csv", HEADER + ROW + ROW[2:], "line 3: the row has no patient id"),
        ("a.csv", HEADER + ROW.replace("100", "inf"), '"inf" is not a number'),
        ("a.csv", HEADER + ROW + "\0" * 99, "damaged"),
        ("a.csv", "id,time,glucose,cgm\np,2031-03-14T08:00,100,110\n", "both glucose and cgm"),
        ("a.csv", "id,time,glucose,basal (U)\np,2031-03-14T08:00,100,0.1\n", 'aggregation = "sum"'),
        ("a.xlsx", b"PK\x03\x04 cut", "workbook is damaged"),
        ("a.parquet", b"PAR1 cut", "Parquet file is damaged"),
        ("a.zip", b"PK\x03\x04 cut", "damaged"),
        ("a.csv.gz", gzip.compress((HEADER + ROW).encode())[:-9], "damaged"),
        ("a.mat", b"X", "not read"),
        ("a.sav", b"$FL2", "SPSS file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 10 else "",
)
def test_the_message_names_the_cause(files, name, content, message):
    with pytest.raises(InputError, match=message):
        files.csv(content, name)


def test_a_missing_path_and_an_empty_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        find_sources(tmp_path / "absent", Settings())
    write(tmp_path / "README.md", "Put cohorts here.")
    with pytest.raises(InputError, match="holds no patient files"):
        find_sources(tmp_path, Settings())


@pytest.mark.parametrize("name", ["903-ws-training.xml", "902-ws-testing.xml", "903.csv", "more.zip"])
def test_one_unreadable_file_stops_the_run_unless_skipped(tmp_path, name):
    write_ohio(invent(), tmp_path)
    write(
        tmp_path / name,
        "<patient id='903'><glucose_level><event ts='soon' value='4711'/></glucose_level></patient>",
    )
    with pytest.raises(InputError, match=name):
        load(tmp_path)
    cohort = load(tmp_path, skip_unreadable=True)
    assert [patient.id for patient in cohort.summary.included] == ["901", "902"]
    assert [file.name for file in cohort.summary.skipped_files] == [name]
    assert warned(cohort, "Skipped", name)
    assert not any(word in cohort.summary.model_dump_json() for word in ("soon", "4711", str(tmp_path)))
    assert not load(tmp_path, ignore_files=["*" + name[1:]]).summary.skipped_files


def test_skipping_every_file_is_an_error(files):
    with pytest.raises(InputError, match="No file could be read"):
        files.csv("<patient>", "a.xml", skip_unreadable=True)


def test_a_stray_year_is_a_counted_drop(files):
    strays = (
        "901,2204-03-14T08:00,glucose,100\n901,1970-01-01T00:00,glucose,100\n901,2204-03-14T08:00,carbs,9\n"
    )
    cohort = files.csv(as_text(invent()) + strays)
    assert cohort.table.height == 60
    assert counts(cohort, "dropped", "outside the patient's rows") == 3
    assert warned(cohort, "year", "901")


def test_too_many_steps_are_refused(files):
    with pytest.raises(InputError, match=r"patient p1\. The limits are 1,000,000"):
        files.long(ROW + ROW.replace("2031", "2204"))


def zipped(name, content):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
        archive.writestr(name, content)
    return data.getvalue()


def test_files_that_unpack_out_of_all_proportion(files):
    blank = b" " * (40 << 20)
    for name, content in (
        ("a.zip", zipped("a.csv", blank)),
        ("a.csv.gz", gzip.compress(HEADER.encode() + blank, 3)),
    ):
        with pytest.raises(InputError, match="times its size"):
            files.csv(content, name)
    nested = zipped("a.csv", HEADER + ROW)
    for _ in range(3):
        nested = zipped("inner.zip", nested)
    with pytest.raises(InputError, match="nested more than 3"):
        files.csv(nested, "a.zip")


def test_a_far_cell_in_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER.strip().split(","))
        sheet.write("XFD1048576", "x")
    with pytest.raises(InputError, match="too many cells"):
        load(tmp_path)


@pytest.mark.posix("symbolic links for every account")
def test_a_folder_that_links_to_itself(tmp_path):
    write(tmp_path / "a.csv", HEADER + ROW)
    (tmp_path / "again").symlink_to(tmp_path)
    assert len(find_sources(tmp_path, Settings())) == 1


def test_a_digest_follows_content_and_not_place(tmp_path):
    def digests(folder):
        return [source.digest() for source in find_sources(folder, Settings())]

    here, there = (write_ohio(invent(), tmp_path / name) for name in ("here", "there"))
    assert digests(here) == digests(there)
    write_ohio(invent(seed=1).filter(patient="902"), there)
    assert [a == b for a, b in zip(digests(here), digests(there), strict=True)] == [True, False]
