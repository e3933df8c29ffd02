"""Invented exports of Apple Health."""

import zipfile

import pytest
from cohort_files import counts, load, warned, write

from orderlib.cohort.files import datafile, health, markup
from orderlib.errors import InputError

#: The DTD is faulty, as that of iOS 16 is.
HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE HealthData [
<!ELEMENT HealthData (ExportDate,Me,(Record|Correlation|Workout)*)>
<!ATTLIST HealthData locale CDATA #REQUIRED
<!ELEMENT Me EMPTY>
]>
<HealthData locale="en_GB">
"""


def span(start, end=None):
    return f'startDate="2031-05-16 {start}:00 +0000" endDate="2031-05-16 {end or start}:00 +0000"'


def record(kind, value, unit, start, end=None, source="Pump", reason=None):
    inner = f'<MetadataEntry key="HKInsulinDeliveryReason" value="{reason}"/>' if reason else ""
    return (
        f'<Record type="HKQuantityTypeIdentifier{kind}" sourceName="{source}" unit="{unit}" '
        f'{span(start, end)} value="{value}">{inner}</Record>\n'
    )


def insulin(value, reason, *times, **more):
    return record("InsulinDelivery", value, "IU", *times, reason=reason, **more)


def workout(start, end, source):
    statistics = '<WorkoutStatistics type="x" startDate="a" startDate="b"/>'
    return f'<Workout sourceName="{source}\v" {span(start, end)}>{statistics}</Workout>\n'


GLUCOSE = "".join(
    record("BloodGlucose", 5, "mmol&lt;180.1558800000541&gt;/L", clock, source="Sensor")
    for clock in ("08:00", "08:30", "09:00")
)
MEAL = record("DietaryCarbohydrates", 35, "g", "08:15")
BODY = "".join(
    [
        GLUCOSE,
        record("HeartRate", 70, "count/min", "08:00"),
        MEAL,
        f"<Correlation {span('08:15')}>{MEAL}</Correlation>\n",
        insulin(2.5, 2, "08:15"),
        insulin(0.9, 1, "08:00", "09:30"),
        insulin(0.5, 1, "09:30", "10:00"),
        insulin(18, 1, "09:10"),
        workout("09:00", "09:30", "Watch"),
    ]
)
EXPECTED = [(90.08, 35, 2.5, 0.6, 0, 0), (90.08, 0, 0, 0.8, 18, 0.5)]


def export(body=BODY):
    return f"{HEAD}{body}</HealthData>\n"


def rows(cohort):
    return cohort.table.select("glucose", "carbs", "bolus", "basal", "long_acting", "exercise").rows()


def test_a_zip_as_the_phone_makes_it(tmp_path, monkeypatch):
    monkeypatch.setattr(datafile, "MAX_FILE_BYTES", 500)  # Streamed XML may be larger.
    (tmp_path / "p1").mkdir()
    with zipfile.ZipFile(tmp_path / "p1" / "export.zip", "w") as archive:
        for name, text in {
            "export.xml": export(),
            "export_cda.xml": "<ClinicalDocument/><broken",
            "workout-routes/route.gpx": "<gpx/>",
            "electrocardiograms/ecg_2031-05-16.csv": "Name,Ada\nLead,I\n\n-12.5\n3.1\n",
            "clinical-records/Observation-1.json": '{"code": {"coding": [{"system": "x"}]}}',
        }.items():
            archive.writestr(f"apple_health_export/{name}", text)
    cohort = load(tmp_path)
    assert (cohort.summary.format, cohort.table["patient"][0], rows(cohort)) == (
        "Apple Health",
        "p1",
        EXPECTED,
    )


def test_the_pieces_may_end_anywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(datafile, "CHUNK_BYTES", len(HEAD) + 1)
    monkeypatch.setattr(health, "_BATCH_RECORDS", 2)
    body = BODY + "".join(workout("09:00", "09:30", f"App {n}") for n in range(9))
    assert rows(load(write(tmp_path / "p1.xml", export(body)))) == EXPECTED


def test_what_two_apps_record_counts_once(tmp_path):
    again = [
        record("DietaryCarbohydrates", 35, "g", "08:20", source="Recipes"),
        record("DietaryCarbohydrates", 12, "g", "09:20", source="Scale"),
        record("BloodGlucose", 300, "mg/dL", "08:05", source="Meter"),
        insulin(2.5, 2, "08:16", source="Pen"),
        insulin(0.3, 1, "08:30", "09:00", source="Relay"),
        workout("09:01", "09:29", "Wrist"),
    ]
    cohort = load(write(tmp_path / "p1.xml", export(BODY + "".join(again))))
    assert rows(cohort) == [EXPECTED[0], (90.08, 12, *EXPECTED[1][2:])]
    assert counts(cohort, "dropped", "second app") == 5
    assert warned(cohort, "several apps", "carbs", "drop_rows.sourceName")
    assert rows(load(tmp_path, drop_rows={"sourceName": "Scale"})) == EXPECTED


def test_insulin_of_no_stated_reason_is_not_taken_for_a_bolus(tmp_path):
    cohort = load(write(tmp_path / "p1.xml", export(BODY + insulin(7, None, "09:40"))))
    assert rows(cohort) == EXPECTED
    assert warned(cohort, "1 row of insulin that is not marked")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (export().replace("[\n", '[\n<!ENTITY a "b">', 1), "entities, which are never expanded"),
        (f'<!DOCTYPE HealthData SYSTEM "a.dtd"><HealthData>{BODY}</HealthData>', "entities"),
        (export()[:-30], "line 19: the XML is damaged or cut short"),
        (export(""), "no glucose, carbs or insulin"),
        (export("<a>" * 200), "nested more than"),
        (export(f'<a b="{"x" * 3_000_000}"/>'), "a tag of more than"),
        (export(GLUCOSE * 9), "more than 20 records"),
    ],
    ids=["entity", "external", "cut", "empty", "deep", "tag", "many"],
)
def test_bad_exports_are_refused(tmp_path, monkeypatch, text, cause):
    monkeypatch.setattr(markup, "MAX_OPEN_ELEMENTS", 100)
    monkeypatch.setattr(markup, "MAX_TAG_BYTES", 1 << 19)
    monkeypatch.setattr(health, "MAX_RECORDS", 20)
    monkeypatch.setattr(health, "_BATCH_RECORDS", 4)
    with pytest.raises(InputError, match=cause):
        load(write(tmp_path / "export.xml", text))
