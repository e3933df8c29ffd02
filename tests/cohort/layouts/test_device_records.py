"""Records of devices that are not what they seem, and the exports of Tandem Source and Tidepool."""

import json

import pytest
import xlsxwriter
from cohort_files import counts, load, warned, write

DAY = "2031-05-16"
EIGHT_MS = 1_936_684_800_000
HOURS = (8, 9, 10, 11)


def column(cohort, name):
    return [value and round(value, 6) for value in cohort.table[name]]


def nightscout(folder, *treatments):
    entries = [{"type": "sgv", "sgv": 100 + n, "date": EIGHT_MS + n * 3_600_000} for n in range(4)]
    entries.append({"type": "sgv", "sgv": 300, "date": EIGHT_MS + 60_000, "isValid": False})
    records = [
        {"_id": f"t{n}", "created_at": f"{DAY}T{clock}:00Z", "eventType": kind} | fields
        for n, (clock, kind, fields) in enumerate(treatments)
    ]
    write(folder / "p7" / "entries.json", json.dumps(entries))
    write(folder / "p7" / "treatments.json", json.dumps(records))
    return load(folder)


def test_deleted_and_resent_treatments_are_dropped_and_counted(tmp_path):
    cohort = nightscout(
        tmp_path,
        ("08:10", "Meal Bolus", {"carbs": 30, "insulin": 2, "isValid": False}),
        ("09:10", "Meal Bolus", {"carbs": 50, "insulin": 3, "isValid": True}),
        ("09:10", "Meal Bolus", {"carbs": 50, "insulin": 3}),
        ("10:10", "Correction Bolus", {"insulin": 3}),
    )
    assert (column(cohort, "carbs"), column(cohort, "bolus")) == ([0, 50, 0, 0], [0, 3, 3, 0])
    assert column(cohort, "glucose")[0] == 100
    assert (counts(cohort, "dropped", "not selected"), counts(cohort, "dropped", "sent twice")) == (2, 2)


@pytest.mark.parametrize(
    ("kind", "duration", "expected"),
    [
        ("Carb Correction", 120, [0, 15, 15, 0]),
        ("Carb Correction", 7_200_000, [0, 15, 15, 0]),
        ("Carb Correction", 0, [0, 30, 0, 0]),
        ("Combo Bolus", 120, [0, 30, 0, 0]),
    ],
)
def test_extended_carbs_are_spread_whatever_their_duration_counts(tmp_path, kind, duration, expected):
    cohort = nightscout(tmp_path, ("09:00", kind, {"carbs": 30, "insulin": 1, "duration": duration}))
    assert column(cohort, "carbs") == expected


def test_the_ids_of_records_and_apps_name_no_patient(tmp_path):
    cohort = nightscout(
        tmp_path,
        ("08:10", "Carb Correction", {"carbs": 30, "id": "A1", "subject": "phone"}),
        ("09:10", "SMB", {"insulin": 0.4}),
    )
    assert cohort.table.select("patient", "carbs", "bolus").rows()[:2] == [("p7", 30, 0), ("p7", 0, 0.4)]


def carelink(folder, rows):
    """Each row is a time, a basal rate, a delivered bolus, an event marker and a bolus's source."""
    header = (
        "Index;Date;Time;Basal Rate (U/h);Bolus Volume Delivered (U);Event Marker;Bolus Source;"
        "Sensor Glucose (mg/dL)"
    )
    lines = [f"{row};" for row in rows] + [f"{hour}:01:00;;;;;{90 + hour}" for hour in HOURS]
    return load(write(folder / "p7.csv", "\n".join([header, *(f"1;{DAY};{line}" for line in lines), ""])))


@pytest.mark.parametrize("source", ["CLOSED_LOOP_AUTO_BASAL", "CLOSED_LOOP_MICRO_BOLUS"])
def test_automatic_doses_replace_the_manual_rate_until_it_is_set_again(tmp_path, source):
    doses = [f"09:{minute:02}:00;;0,05;;{source}" for minute in range(4, 60, 5)]
    doses += [f"10:{minute}:00;;0,1;;{source}" for minute in (14, 59)]
    cohort = carelink(tmp_path, ["07:00:00;1,2;;;", *doses, "09:30:00;;2,5;;BOLUS_WIZARD", "11:00:00;0,8;;;"])
    assert (column(cohort, "basal"), column(cohort, "bolus")) == ([1.2, 0.6, 0.2, 0.8], [0, 2.5, 0, 0])


def test_basal_is_unknown_after_the_last_automatic_dose(tmp_path):
    rows = ["07:00:00;1,2;;;", "09:58:00;;0,1;;CLOSED_LOOP_AUTO_BASAL", "09:30:00;;2;;BOLUS_WIZARD"]
    assert column(carelink(tmp_path, rows), "basal") == [1.2, 1.2, None, None]


def test_a_dose_of_unknown_size_is_no_pause(tmp_path):
    doses = [
        f"{at}:00;;{dose};;CLOSED_LOOP_AUTO_BASAL"
        for at, dose in (("08:00", 1), ("09:30", "NA"), ("11:59", 1))
    ]
    assert column(carelink(tmp_path, doses), "basal") == [1, None, 0, 1]


def test_daily_totals_of_automatic_basal_draw_a_warning(tmp_path):
    cohort = carelink(tmp_path, ["09:00:00;;20;;CLOSED_LOOP_AUTO_INSULIN", "09:30:00;;2;;BOLUS_WIZARD"])
    assert column(cohort, "bolus") == [0, 2, 0, 0]
    assert warned(cohort, "daily totals of automatic basal")


def test_event_markers_give_meals_and_injections(tmp_path):
    markers = ["Meal: 45,00grams", "Insulin: 3,50", "Exercise: 30", "Meal: 3,0exchanges"]
    cohort = carelink(tmp_path, [f"09:1{n}:00;;;{text};" for n, text in enumerate(markers)])
    assert (column(cohort, "carbs"), column(cohort, "bolus")) == ([0, 45, 0, 0], [0, 3.5, 0, 0])
    assert counts(cohort, "dropped", "") == 2


def tandem_source(folder, bolus="3,,100", owner="Ada_111"):
    doses = [f"{DAY}T{hour:02}:{minute:02}:00,0.05" for hour in HOURS for minute in range(3, 60, 5)]
    tables = {
        "CGM": [
            "Description,Event Date Time,Readings (mg/dL)",
            *(f"EGV,{DAY}T{h:02}:01:00,9{h % 9}" for h in HOURS),
        ],
        "BG": ["Description,Event Date Time,BG (mg/dL)", f"BG,{DAY}T08:02:00,300"],
        "Basal-doses": ["Event Date Time,Commanded Basal Dose (units of insulin)", *doses],
        "Hourly-basal-delivery": ["Serial Number,Event Date,12 AM,1 AM", f"111,{DAY}T00:00:00,0.6,0.6"],
        "Bolus": [
            "Completion Date Time,Carb Size,Insulin Delivered,Bolex Insulin Delivered,Standard Percent",
            f"{DAY}T09:10:00,25,{bolus}",
        ],
    }
    for name, lines in tables.items():
        write(folder / f"{owner}_17May2031_1200-{name}.csv", "\n".join([*lines, ""]))


@pytest.mark.parametrize("bolus", ["3,,100", "3,1.2,60", "1.8,1.2,60", "3,3,0", ",3,0", "1.5,1.5,50"])
def test_tandem_source_counts_an_extended_bolus_once(tmp_path, bolus):
    tandem_source(tmp_path / "p7", bolus)
    cohort = load(tmp_path)
    assert cohort.table.select("patient", "glucose", "carbs").rows()[:2] == [("p7", 98, 0), ("p7", 90, 25)]
    assert (column(cohort, "bolus"), column(cohort, "basal")) == ([0, 3, 0, 0], [0.6] * 4)


def test_tandem_exports_in_one_folder_are_kept_apart(tmp_path):
    for owner in ("Ada_111", "Ada_222"):
        tandem_source(tmp_path / "all", owner=owner)
    assert [each.id for each in load(tmp_path).summary.patients] == ["Ada_111", "Ada_222"]


NUTRITION = {"carbohydrate": {"net": 20, "units": "grams"}, "fat": {"total": 9}}


@pytest.mark.parametrize("from_api", [False, True])
def test_tidepool_json(tmp_path, from_api):
    hour = 3_600_000 if from_api else 60
    records = [(f"{h:02}:01", "cbg", {"value": 5, "units": "mmol/L"}) for h in HOURS] + [
        ("08:02", "smbg", {"value": 15, "units": "mmol/L"}),
        ("09:00", "bolus", {"normal": 2, "extended": 1, "duration": 2 * hour}),
        ("09:00", "wizard", {"carbInput": 35, "bolus": "12345", "units": "mmol/L"}),
        ("10:20", "food", {"nutrition": NUTRITION if from_api else json.dumps(NUTRITION)}),
        ("08:00", "basal", {"deliveryType": "scheduled", "rate": 0.7, "duration": 2 * hour}),
        ("10:00", "basal", {"deliveryType": "suspend", "duration": hour}),
        ("11:00", "basal", {"deliveryType": "automated", "rate": 0.4, "duration": hour}),
    ]
    records = [
        {"id": f"r{n}", "time": f"{DAY}T{clock}:00.000Z", "type": kind, "uploadId": "u"} | fields
        for n, (clock, kind, fields) in enumerate(records)
    ]
    cohort = load(write(tmp_path / "p7.json", json.dumps(records)))
    assert (cohort.summary.format, column(cohort, "glucose")) == ("Tidepool", [90.08] * 4)
    assert (column(cohort, "carbs"), column(cohort, "bolus")) == ([0, 35, 20, 0], [0, 2.5, 0.5, 0])
    assert column(cohort, "basal") == [0.7, 0.7, 0, 0.4]


@pytest.mark.parametrize("food", [("Nutrition", json.dumps(NUTRITION)), ("Nutrition Carbohydrate Net", 20)])
def test_tidepool_workbook_in_mmol_with_a_suspension_and_food(tmp_path, food):
    sheets = {
        "CGM": (["Value", "Units"], [(f"{h:02}:01", 5, "mmol/L") for h in HOURS]),
        "Bolus": (["Normal"], [("09:00", 2)]),
        "Bolus Calculator": (["Carb Input", "Units"], [("09:00", 35, "mmol/L")]),
        "Food": ([food[0]], [("10:20", food[1])]),
        "Basal": (
            ["Delivery Type", "Duration (mins)", "Rate"],
            [("08:00", "scheduled", 60, 0.7), ("09:00", "suspend", 60), ("10:00", "temp", 120, 0.4)],
        ),
    }
    with xlsxwriter.Workbook(tmp_path / "p7.xlsx") as book:
        for name, (header, rows) in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["Zulu Time", "Local Time", *header])
            for at, (clock, *cells) in enumerate(rows, 1):
                sheet.write_row(at, 0, [f"{DAY} {clock}"] * 2 + cells)
    cohort = load(tmp_path)
    assert (column(cohort, "carbs"), column(cohort, "basal")) == ([0, 35, 20, 0], [0.7, 0, 0.4, 0.4])
    assert not warned(cohort, "mmol/L")
