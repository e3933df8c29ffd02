"""Faults that diabetes software has shipped, each with the right result."""

from datetime import datetime

import pytest
from cohort_files import counts, load, warned, write, xml

from orderlib import InputError


def cgm(*readings):
    events = "".join(f'<event ts="{stamp}:00" value="{value}"/>' for stamp, value in readings)
    return f"<glucose_level>{events}</glucose_level>"


def bolus(begin, end, kind, dose, more=""):
    return f'<event ts_begin="{begin}:00" ts_end="{end}:00" type="{kind}" dose="{dose}" {more}/>'


def column(cohort, name):
    return cohort.table[name].to_list()


DAY = "14-03-2031"


def test_empty_and_absent_sections(files):
    dose = bolus(f"{DAY} 08:20", f"{DAY} 08:20", "normal", 2)
    cohort = files.ohio(
        cgm((f"{DAY} 08:05", 120)) + f"<temp_basal/><meal></meal><exercise/><bolus>{dose}</bolus>"
    )
    assert cohort.table.select("glucose", "bolus", "exercise", "carbs", "basal").rows() == [
        (120, 2, 0, None, None)
    ]
    assert warned(cohort, "901-ws-training.xml", "no meals")


def test_a_file_without_cgm_is_refused(files):
    with pytest.raises(InputError, match=r"901-ws-training\.xml.*no CGM readings"):
        files.ohio("<glucose_level/>")


def test_ohio_dates_are_day_first(files):
    cohort = files.ohio(cgm(("01-02-2031 23:55", 100), ("02-02-2031 00:00", 110)))
    assert cohort.table.select("time", "glucose").rows() == [
        (datetime(2031, 2, 1, 23), 100),
        (datetime(2031, 2, 2), 110),
    ]


def test_day_and_month_are_never_guessed(files):
    with pytest.raises(
        InputError, match=r'cohort\.csv, line 2: "03/04/2031 08:00".*ISO 8601.*time_format'
    ) as caught:
        files.long("p1,03/04/2031 08:00,glucose,100\n")
    assert "03/04" not in caught.value.safe
    cohort = files.long("p1,03/04/2031 08:00,glucose,100\n", time_format="%m/%d/%Y %H:%M")
    assert column(cohort, "time") == [datetime(2031, 3, 4, 8)]


def test_a_zero_rate_is_a_value(files):
    cohort = files.ohio(
        cgm((f"{DAY} 08:00", 80), (f"{DAY} 10:00", 95))
        + f'<basal><event ts="{DAY} 00:00:00" value="1.2"/></basal>'
        + f'<temp_basal><event ts_begin="{DAY} 08:30:00" ts_end="{DAY} 10:15:00" value="0.0"/></temp_basal>'
    )
    assert column(cohort, "basal") == [0.6, 0, 0.9]


def test_finger_sticks_are_not_cgm(files):
    sticks = cgm((f"{DAY} 08:10", 180), (f"{DAY} 09:10", 150)).replace("glucose_level", "finger_stick")
    cohort = files.ohio(cgm((f"{DAY} 08:00", 100), (f"{DAY} 10:00", 120)) + sticks)
    assert column(cohort, "glucose") == [100, None, 120]


def test_a_dual_bolus_crosses_midnight(files):
    now, later = f"{DAY} 23:30", "15-03-2031 01:30"
    doses = bolus(now, now, "normal dual", 2.5) + bolus(now, later, "square dual", 6)
    cohort = files.ohio(cgm((f"{DAY} 23:00", 140), ("15-03-2031 01:00", 160)) + f"<bolus>{doses}</bolus>")
    assert cohort.table.select("bolus", "action").rows() == [(4, 1), (3, 1), (1.5, 1)]


def test_one_meal_recorded_twice(files):
    dose = bolus(f"{DAY} 12:10", f"{DAY} 12:10", "normal", 5, 'bwz_carb_input="50"')
    meals = f'<event ts="{DAY} 12:12:00" carbs="50"/><event ts="{DAY} 12:45:00" carbs="10"/>'
    cohort = files.ohio(cgm((f"{DAY} 12:00", 115)) + f"<bolus>{dose}</bolus><meal>{meals}</meal>")
    assert cohort.table.select("carbs", "bolus", "action").rows() == [(60, 5, 2)]


def long(*rows):
    return "".join(f"{who},2031-03-14T{time}:00,{name},{value}\n" for who, time, name, value in rows)


def test_mmol_where_mg_is_expected(files):
    rows = long(*(("p1", f"08:{5 * i:02}", "glucose", 5.0 + i) for i in range(3)))
    with pytest.raises(
        InputError, match=r'(?s)patient p1 look like mmol/L \(median below 35\).*unit = "mmol/L"'
    ):
        files.long(rows)
    cohort = files.long(rows, variables={"glucose": {"unit": "mmol/L"}})
    assert column(cohort, "glucose") == [pytest.approx(108.1, abs=0.1)]


def test_readings_beyond_the_sensors_range(files):
    readings = {"08:00": 380, "08:05": "High", "08:10": "HI", "09:00": 50, "09:05": "lOw"}
    cohort = files.long(long(*(("p1", time, "glucose", value) for time, value in readings.items())))
    assert column(cohort, "glucose") == [pytest.approx(393.33, abs=0.01), 45]
    assert counts(cohort, "repaired", "replaced") == 3


def test_a_gap_keeps_its_insulin_and_breaks_the_series(files):
    events = [("08:00", "glucose", 100), ("08:05", "bolus", 1), ("09:30", "bolus", 3)]
    events += [("11:00", "glucose", 220), ("11:05", "bolus", 5)]
    cohort = files.long(long(*(("p1", *event) for event in events)))
    assert cohort.table.select("glucose", "bolus").rows() == [(100, 1), (None, 3), (None, 0), (220, 5)]
    assert cohort.summary.patients[0].gaps == 1
    assert len(set(cohort.panel(files.settings).segment)) == 2


def test_repeated_readings(files):
    rows = [("p1", "08:00", 100), ("p1", "08:05", 160), ("p1", "08:00", 100)]
    rows += [("p2", "08:00", 100), ("p2", "08:00", 110), ("p2", "08:05", 135)]
    cohort = files.long(long(*((who, time, "glucose", value) for who, time, value in rows)))
    assert cohort.table.select("glucose", "glucose_readings").rows() == [(130, 2), (120, 2)]
    assert (counts(cohort, "dropped", "equal copy"), counts(cohort, "repaired", "conflicting")) == (1, 1)


def test_a_whole_ohio_file(files):
    day = "03-02-2031"
    readings = {"08:00": 110, "08:55": 130, "09:00": 150, "09:30": 170, "11:05": 100}
    doses = bolus(f"{day} 08:30", f"{day} 08:30", "normal dual", 3.5)
    doses += bolus(f"{day} 08:30", f"{day} 10:30", "square dual", 4)
    cohort = files.ohio(
        cgm(*((f"{day} {time}", value) for time, value in readings.items()))
        + f"""<basal><event ts="{day} 00:00:00" value="1.0"/><event ts="{day} 09:30:00" value="0.8"/></basal>
        <temp_basal><event ts_begin="{day} 10:30:00" ts_end="{day} 11:15:00" value="0.0"/></temp_basal>
        <bolus>{doses}</bolus><meal><event ts="{day} 08:35:00" carbs="45"/></meal>
        <work/><hypo_event><event ts="nonsense"><symptom name=" "/></event></hypo_event><novel a="1"/>
        <exercise><event ts="{day} 10:40:00" intensity="6" type=" " duration="30"/></exercise>"""
    )
    assert cohort.table.select("glucose", "carbs", "exercise", "bolus", "basal", "action").rows() == [
        (120, 45, 0, 4.5, 1.0, 2),
        (160, 0, 0, 2.0, 0.9, 1),
        (None, 0, 2.0, 1.0, 0.4, 1),
        (100, 0, 1.0, 0, 0.6, 0),
    ]


def test_training_and_testing_join_inside_an_hour(tmp_path):
    early = f'<basal><event ts="{DAY} 00:00:00" value="1"/></basal>'
    early += f'<meal><event ts="{DAY} 08:10:00" carbs="30"/></meal>'
    write(
        tmp_path / "a/b/train/901-ws-training.xml",
        xml(cgm((f"{DAY} 07:00", 90), (f"{DAY} 08:20", 100)) + early),
    )
    write(tmp_path / "test/901-ws-testing.xml", xml(cgm((f"{DAY} 08:40", 120), (f"{DAY} 09:00", 130))))
    cohort = load(tmp_path)
    assert cohort.table.select("glucose", "carbs", "basal").rows() == [
        (90, 0, 1),
        (110, 30, 1),
        (130, None, 1),
    ]
    assert warned(cohort, "901-ws-testing.xml", "no meals")


def test_blank_attributes(files):
    doses = bolus(f"{DAY} 08:10", f"{DAY} 09:10", "square", " ") + bolus(
        f"{DAY} 08:20", f"{DAY} 08:20", "normal", 2
    )
    cohort = files.ohio(
        cgm((f"{DAY} 08:00", 100), (f"{DAY} 08:05", " "), (f"{DAY} 09:00", 120))
        + f"""<bolus>{doses}</bolus>
        <meal><event ts="{DAY} 08:00:00" carbs=""/><event ts="{DAY} 09:00:00" carbs="5"/>
        <event ts=" " carbs="9"/></meal>
        <exercise><event ts="{DAY} 08:00:00" intensity=" " duration="60"/></exercise>"""
    )
    assert cohort.table.select("glucose", "carbs", "exercise", "bolus").rows() == [
        (100, None, None, 2),
        (120, 5, 0, 0),
    ]
    assert (counts(cohort, "dropped", "blank"), counts(cohort, "dropped", "no time")) == (4, 1)


@pytest.mark.parametrize("end", ["14-03-2204 09:00", "14-03-2031 07:00"])
def test_a_bolus_with_an_impossible_end_keeps_its_dose(files, end):
    dose = bolus(f"{DAY} 08:30", end, "square", 6)
    cohort = files.ohio(cgm((f"{DAY} 08:00", 100), (f"{DAY} 09:00", 120)) + f"<bolus>{dose}</bolus>")
    assert column(cohort, "bolus") == [6, 0]
    assert counts(cohort, "repaired", "impossible end") == 1


def test_levels_are_cut_after_rounding(files):
    doses = [("p1", f"08:{minute:02}", "bolus", 0.1) for minute in range(40)]
    cohort = files.long(long(("p1", "08:00", "glucose", 100), *doses))
    assert cohort.table.select("bolus", "action").rows() == [(4, 1)]
