"""A file as people save it gives the table of the clean file, or a message that names the way out."""

import gzip
import re
import unicodedata
import zipfile
from datetime import datetime, timedelta

import polars as pl
import pytest
import xlsxwriter
from cohort_files import HEADER, as_text, counts, invent, load, warned, widen, write, write_ohio
from polars.testing import assert_frame_equal

from orderlib import InputError

EVENTS = invent().with_columns(pl.col("patient").replace({"901": "Zoë"}))
WIDE = widen(EVENTS)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return load(write(tmp_path_factory.mktemp("clean") / "clean.csv", as_text(EVENTS))).table


def with_header(text, change):
    header, _, body = text.partition("\n")
    return f"{change(header)}\n{body}"


FORMS = {
    "bom and crlf": lambda t: as_text(t, line_terminator="\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": lambda t: as_text(t, separator="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: as_text(t).encode("utf-16-be"),
    "cp1252 and cr": lambda t: as_text(t, line_terminator="\r").encode("cp1252"),
    "one stray byte": lambda t: as_text(t).encode().replace("ë".encode(), b"\xeb", 1),
    "decomposed accent": lambda t: as_text(t).replace("ë", unicodedata.normalize("NFD", "ë"), 3),
    "semicolons": lambda t: "sep=;\n" + as_text(t, separator=";", decimal_comma=True),
    "quoted decimal commas": lambda t: as_text(t, decimal_comma=True, quote_style="always"),
    "spaces and case": lambda t: (
        with_header(as_text(t), str.upper).replace(",", " , ").replace("bolus", "Bolus")
    ),
    "title and footer": lambda t: (
        f'Export 5" pump, March\n\n{as_text(t)}\n,,,\nTotal,,,17\nMade by the clinic\n'
    ),
    "joined exports": lambda t: as_text(t.head(50)) + as_text(t.slice(50)),
    "reversed": lambda t: as_text(t.reverse().select(reversed(t.columns)), null_value="NA"),
    "spaces between": lambda t: as_text(t, separator=" ", null_value="NA"),
    "each row quoted": lambda t: "".join(f'"{line}"\n' for line in as_text(t).splitlines()),
    "line break in a name": lambda t: as_text(t.with_columns(pl.lit("x").alias("my\nnotes"))),
    "row numbers": lambda t: as_text(t.with_row_index("")),
    "day first, proved": lambda t: as_text(t, "%d.%m.%Y %H:%M"),
    "month first, proved": lambda t: as_text(t, "%-m/%-d/%Y %-I:%M %p"),
    "named month": lambda t: as_text(t, "%a %d %b %Y %H:%M:%S"),
    "sas": lambda t: as_text(t, "%d%b%Y:%H:%M:%S"),
    "compact": lambda t: as_text(t, "%Y%m%dT%H%M%S"),
    "utc": lambda t: as_text(t, "%Y-%m-%dT%H:%M:%S.000Z"),
    "offset": lambda t: as_text(t.with_columns(pl.col("time") + timedelta(minutes=330)), "%F %T+05:30"),
    "unix": lambda t: as_text(t.with_columns(pl.col("time").dt.epoch("s"))),
    "excel serial": lambda t: as_text(t.with_columns(pl.col("time").dt.epoch("s") / 86400 + 25569)),
    "bare midnight": lambda t: as_text(t, "%F %T").replace(" 00:00:00", ""),
    "date and time apart": lambda t: as_text(
        t.with_columns(date=pl.col("time").dt.date(), time=pl.col("time").dt.time())
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(files, clean, form):
    for table in (EVENTS, WIDE):
        assert_frame_equal(files.csv(FORMS[form](table)).table, clean)


def test_other_containers(tmp_path, clean):
    EVENTS.write_parquet(tmp_path / "long.parquet")
    WIDE.with_columns(pl.col("time").dt.replace_time_zone("UTC")).write_parquet(tmp_path / "wide.parquet")
    EVENTS.write_excel(tmp_path / "long.xlsx", position="C4")
    write(tmp_path / "long.csv.gz", gzip.compress(as_text(EVENTS).encode()))
    write(tmp_path / "renamed.xls", as_text(WIDE, separator="\t"))
    for path in tmp_path.iterdir():
        assert_frame_equal(load(path).table, clean)


def test_a_sheet_for_each_patient(tmp_path, clean):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").write_row(0, 0, ["Collected in", "March"])
        for (patient,), rows in WIDE.partition_by("patient", as_dict=True, include_key=False).items():
            apart = rows.with_columns(date=pl.col("time").dt.date(), time=pl.col("time").dt.time())
            apart.write_excel(book, patient)
    with pytest.raises(InputError, match='patient_from = "sheet"'):
        load(tmp_path)
    cohort = load(tmp_path, patient_from="sheet")
    assert_frame_equal(cohort.table, clean)
    assert warned(cohort, "not read", "Notes")


XML_FORMS = {
    "utf-16": lambda text: ('<?xml version="1.0" encoding="UTF-16"?>' + text).encode("utf-16"),
    "declared latin-1": lambda text: ("<?xml version='1.0' encoding='ISO-8859-1'?>" + text).encode("latin-1"),
    "wrongly declared": lambda text: ('\r\n<?xml version="1.0" encoding="UTF-16"?>' + text).encode(
        "utf-8-sig"
    ),
    "capitals": lambda text: re.sub(r"</?\w+| \w+=", lambda found: found[0].upper(), text),
    "padded with commas": lambda text: re.sub(r'="(\d+)\.(\d+)"', r'=" \1,\2 "', text),
    "iso times": lambda text: re.sub(r"(\d\d)-(\d\d)-(\d{4}) ", r"\3-\2-\1T", text),
    "namespace": lambda text: "<!DOCTYPE patient>" + text.replace("<patient", '<patient xmlns="urn:x"'),
}


@pytest.mark.parametrize("form", XML_FORMS)
def test_xml_forms(tmp_path, clean, form):
    for path in write_ohio(EVENTS, tmp_path).iterdir():
        write(path, XML_FORMS[form](path.read_text(encoding="utf-8")))
    assert_frame_equal(load(tmp_path).table, clean)


def test_a_folder_or_zip_with_litter(tmp_path, clean):
    folder = tmp_path / "cohort"
    for (patient,), rows in WIDE.partition_by("patient", as_dict=True, include_key=False).items():
        write(folder / "data" / f"{patient}.CSV", as_text(rows))
    for name in (".DS_Store", "__MACOSX/._a.csv", "~$book.xlsx", "README.txt", "settings.toml", "Thumbs.db"):
        write(folder / name, b"\x00\x01")
    write(folder / "notes.txt", "Call the clinic, then the lab.\n")
    write(folder / "demographics.csv", "id,age\nZoë,40\n902,31\n")
    load(folder).write_csv(folder / "hourly.csv")
    with zipfile.ZipFile(tmp_path / "inner.zip", "w") as archive:
        for path in folder.rglob("*"):
            archive.write(path, path.relative_to(tmp_path))
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as archive:
        archive.write(tmp_path / "inner.zip", "inner.zip")
    for path in (folder, tmp_path / "inner.zip", tmp_path / "outer.zip"):
        cohort = load(path)
        assert_frame_equal(cohort.table, clean)
        assert warned(cohort, "Not read", "demographics.csv", "hourly.csv", "notes.txt")


def test_a_folder_for_each_patient(tmp_path, clean):
    for (patient, name), rows in EVENTS.partition_by("patient", "variable", as_dict=True).items():
        write(tmp_path / patient / f"{name}.csv", as_text(rows.select("time", pl.col("value").alias(name))))
    with pytest.raises(InputError, match='patient_from = "folder"'):
        load(tmp_path)
    assert_frame_equal(load(tmp_path, patient_from="folder").table, clean)


def test_overlapping_exports_count_once(tmp_path, clean):
    write(tmp_path / "a.csv", as_text(EVENTS.filter(pl.col("time") < datetime(2031, 3, 13, 20))))
    write(tmp_path / "b.csv", as_text(EVENTS.filter(pl.col("time") > datetime(2031, 3, 13, 2))))
    write(tmp_path / "b (copy).csv", (tmp_path / "b.csv").read_bytes())
    cohort = load(tmp_path)
    assert_frame_equal(cohort.table, clean)
    assert counts(cohort, "dropped", "bolus: repeated in an overlapping file") > 0


def test_copied_rows(files, clean):
    dosed = WIDE.drop_nulls(["glucose", "bolus"])
    assert_frame_equal(files.csv(as_text(pl.concat([WIDE, dosed]))).table, clean)
    doubled = files.csv(as_text(pl.concat([EVENTS, EVENTS])))
    assert doubled.table["bolus"].sum() == pytest.approx(2 * clean["bolus"].sum())
    assert warned(doubled, "bolus", "recorded twice")


def test_a_change_of_the_clocks(files):
    stamps = ["00:30+01:00", "01:30+01:00", "01:30+00:00", "02:30+00:00"]
    rows = [f"p,2031-10-26T{stamp},glucose,{100 + at}\n" for at, stamp in enumerate(stamps)]
    assert files.long("".join(rows)).table["glucose"].to_list() == [100, 101, 102, 103]
    wall = [re.sub(r"\+0\d:00", "", row) for row in rows]
    cohort = files.long("".join(wall), timezone="Europe/London")
    assert cohort.table["glucose"].to_list() == [100, None, None, 103]
    assert counts(cohort, "dropped", "change of the clocks") == 2
    with pytest.raises(InputError, match="timezone"):
        files.long(rows[0] + wall[3])


@pytest.mark.parametrize("mark", [".0", ",0", ".00"])
def test_an_id_saved_as_a_float_is_the_same_patient(files, mark):
    events = invent()
    floats = events.with_columns(pl.col("patient") + pl.Series([mark, ""] * events.height)[: events.height])
    assert_frame_equal(files.csv(as_text(floats)).table, files.csv(as_text(events)).table)
    cohort = files.csv(as_text(floats), exclude_patients=[f"901{mark}"])
    assert [each.id for each in cohort.summary.patients if each.included] == ["902"]


def test_ids_with_other_decimals_or_leading_zeros_stay_apart(files):
    ids = ["01.0", "1", "1.1", "1.10"]
    cohort = files.long("".join(f"{who},2031-03-14T08:00,glucose,100\n" for who in ids))
    assert sorted(cohort.table["patient"]) == ids


@pytest.mark.parametrize("units", ["id,yyyy-mm-dd hh:mm,name,mg/dL", "-,UTC,-,mg/dL", "text,,,mg/dL"])
def test_a_row_of_units_under_a_long_table_s_header(files, clean, units):
    cohort = files.csv(with_header(as_text(EVENTS), lambda header: f"{header}\n{units}"))
    assert_frame_equal(cohort.table, clean)
    assert warned(cohort, "passed over 1 row")


def test_a_first_row_without_digits_may_be_data(files):
    rows = "Zoë,2031-03-14T08:00,glucose,100\n"
    cohort = files.long("Zoë,,sex,F\n" + rows, variables={"sex": {"category": True}})
    assert cohort.table["sex"].null_count() == 0
    with pytest.raises(InputError, match=r"line 2: .* not a valid time"):
        files.long("Zoë,noon,glucose,High\n" + rows)


def glucose_cells(*cells):
    rows = (f"p;2031-03-14T{8 + at:02}:00;glucose;{cell}\n" for at, cell in enumerate(cells))
    return HEADER.replace(",", ";") + "".join(rows)


def test_numbers_with_units_and_limits(files):
    cohort = files.csv(glucose_cells("120 mg/dL", "5,5 mmol/l", ">400", "１００", "1,1e2"))
    assert cohort.table["glucose"].to_list() == [120, pytest.approx(99.088), 400, 100, 110]


def test_a_comma_before_three_digits_needs_proof(files):
    text = glucose_cells("100") + "p;2031-03-14T08:00;bolus;1,250\n"
    with pytest.raises(InputError, match=r'line 3: "1,250".*decimal = ","'):
        files.csv(text)
    assert files.csv(text, decimal=",").table["bolus"].to_list() == [1.25]
    assert files.csv(text, decimal=".").table["bolus"].to_list() == [1250]
    assert files.csv(text + "p;2031-03-14T08:00;carbs;2,5\n").table["bolus"].to_list() == [1.25]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["14/03/31 08:00"], 'time_format = "%d/%m/%y %H:%M"'),
        (["14/03/2031 08:00", "15/03/2031 08:00", "03/16/2031 08:00"], "line 4.*another order"),
        (["2031-02-30T08:00"], "not a valid time"),
        (["2031-03-14T25:00"], "not a valid time"),
        (["2031-03-14T08:00 EST"], "not a valid time"),
        (["2031-03-14", "2031-03-15"], 'step = "1d"'),
        (["1", "2"], "time_format to what the number counts"),
    ],
)
def test_doubtful_times_are_refused(files, stamps, message):
    with pytest.raises(InputError, match=message):
        files.long("".join(f"p,{stamp},glucose,100\n" for stamp in stamps))


def test_a_meal_without_its_time_of_day_is_not_put_at_midnight(files):
    cohort = files.csv(as_text(EVENTS) + "902,2031-03-13,carbs,77\n")
    assert counts(cohort, "dropped", "carbs: no time") == 1
    assert 77 not in cohort.table["carbs"].to_list()


def test_an_unknown_id_column_never_blends_patients(files):
    with pytest.raises(InputError, match='patient_column = "Proband"'):
        files.csv(as_text(WIDE.rename({"patient": "Proband"})))


def test_another_code_page_is_declared(files):
    data = as_text(EVENTS).replace("Zoë", "Иван").encode("cp1251")
    assert warned(files.csv(data), "not UTF-8", "encoding")
    assert files.csv(data, encoding="cp1251").summary.patients[1].id == "Иван"


def test_a_point_before_three_digits_needs_proof_among_semicolons(files):
    text = glucose_cells("100") + "p;2031-03-14T08:00;carbs;1.250\n"
    with pytest.raises(InputError, match="decimal or a thousands mark"):
        files.csv(text)
    assert files.csv(text.replace(";", ",")).table["carbs"].to_list() == [1.25]


def test_one_slip_does_not_prove_the_order_of_day_and_month(files):
    rows = [f"p,03/{day:02}/2031 {hour:02}:00,glucose,100\n" for day in range(1, 9) for hour in range(24)]
    with pytest.raises(InputError, match="never guessed"):
        files.long("".join(rows) + "p,13/08/2031 08:00,glucose,100\n")


def test_a_copy_of_a_file_of_doses_counts_once(tmp_path, clean):
    is_dose = pl.col("variable") == "bolus"
    write(tmp_path / "rest.csv", as_text(EVENTS.filter(~is_dose)))
    for name in ("bolus.csv", "bolus (1).csv"):
        write(tmp_path / name, as_text(EVENTS.filter(is_dose)))
    assert_frame_equal(load(tmp_path).table, clean)


def test_a_row_that_lacks_a_field_is_reported(files):
    lines = as_text(WIDE).splitlines()
    lines[4] = lines[4].rpartition(",")[0]
    assert warned(files.csv("\n".join(lines)), "fewer fields", "line 5")
