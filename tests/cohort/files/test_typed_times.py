"""Times in Stata, SAS and SPSS files, whatever their display format."""

from datetime import datetime, timedelta

import pandas as pd
import pyreadstat
import pytest
from cohort_files import load

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.statistical import read_statistical
from orderlib.errors import InputError
from orderlib.settings import Settings

WRITERS = {".dta": pyreadstat.write_dta, ".xpt": pyreadstat.write_xport, ".sav": pyreadstat.write_sav}
OWN = {"preset": "none", "variables": {"score": {}}}
DAY = datetime(2021, 3, 14)
DAYS = (DAY - datetime(1960, 1, 1)).days
SAS, SPSS = DAYS * 86_400, (DAY - datetime(1582, 10, 14)).total_seconds()


def saved(path, formats, **columns):
    frame = pd.DataFrame(columns).assign(id=1.0)
    frame = frame if "score" in columns else frame.assign(score=range(len(frame)))
    WRITERS[path.suffix](frame, path, variable_format=formats)
    return path


@pytest.mark.parametrize(
    ("suffix", "formats", "number", "expected"),
    [
        (".dta", "%tc %-tc %tcDDmonCCYY_HH:MM %tcHH:MM", (SAS + 3600) * 1000, "2021-03-14T01:00:00"),
        (".dta", "%tC %tCCCYY-NN-DD", (SAS + 27) * 1000, "2021-03-14T00:00:00"),
        (".dta", "%tcHH:MM:SS.sss %tchh:mm_am", 30_600_250, "08:30:00.250"),
        (".dta", "%td %tdNN/DD/YY %d %dCY-N-D %-td", DAYS, "2021-03-14"),
        (".dta", "%tw", 61 * 52 + 51, "2021-12-24"),
        (".dta", "%tm %tmMon_CCYY", -1, "1959-12-01"),
        (".dta", "%tq", 61 * 4 + 3, "2021-10-01"),
        (".dta", "%th", 61 * 2 + 1, "2021-07-01"),
        (".dta", "%ty", 2021, "2021-01-01"),
        (".dta", "%tg %9.0g", 7, "7"),
        (".xpt", "NLDATM30. DATETIME22.3 E8601DT19. DTDATE9. TOD8.", SAS + 60, "2021-03-14T00:01:00"),
        (".xpt", "E8601DZ25.", SAS, "2021-03-14T00:00:00Z"),
        (".xpt", "DTDATE9. B8601DN8.", SAS, "2021-03-14"),
        (".xpt", "DATE11. YYMMDDN8. DDMMYYP10. NLDATE20. MONYY7. IS8601DA. YYQ6.", DAYS, "2021-03-14"),
        (".xpt", "TIME8. TIME12.2 HHMM5. E8601TM8. NLTIME10.", 95 * 3600 + 1, "95:00:01"),
        (".xpt", "BEST12. DAYS8. TIMEPT8.", 7, "7"),
        (".sav", "DATE11 ADATE10 EDATE8 SDATE10 JDATE7 MOYR8 QYR8 WKYR10", SPSS, "2021-03-14"),
        (".sav", "DATETIME23.2 YMDHMS19 ADATE10", SPSS + 60, "2021-03-14T00:01:00"),
        (".sav", "TIME8 DTIME12 MTIME8", -90_000, "-25:00:00"),
        (".sav", "WKDAY3 MONTH3", 7, "7"),
    ],
)
def test_each_family_of_formats(tmp_path, suffix, formats, number, expected):
    shown = {f"c{at}": each for at, each in enumerate(formats.split())}
    path = saved(tmp_path / f"a{suffix}", shown, **{name: [float(number), None] for name in shown})
    sheet = read_statistical(DataFile(path, path.name), suffix, Settings(), preview=False)
    found = {each: sheet.column(at).to_list() for at, each in enumerate(shown.values())}
    assert found == {each: [expected, None] for each in shown.values()}


@pytest.mark.parametrize(("name", "shown", "unit"), [("a.dta", "%tcDD_HH", 1000), ("a.xpt", "NLDATM20.", 1)])
def test_a_count_from_1960_is_not_taken_for_unix_time(tmp_path, name, shown, unit):
    file = saved(tmp_path / name, {"time": shown}, time=[(SAS + 3600.0 * hour) * unit for hour in range(12)])
    assert load(file, **OWN).table["time"].to_list() == [DAY + timedelta(hours=hour) for hour in range(12)]


def test_statas_months(tmp_path):
    file = saved(tmp_path / "a.dta", {"time": "%tm"}, time=[732.0 + month for month in range(12)])
    sheet = read_statistical(DataFile(file, file.name), ".dta", Settings(), preview=False)
    assert sheet.column(0).to_list() == [f"2021-{month:02}-01" for month in range(1, 13)]


@pytest.mark.parametrize("time_format", ["hours", "seconds"])
@pytest.mark.parametrize(("name", "shown"), [("a.xpt", "TIME8."), ("a.sav", "DTIME12")])
def test_elapsed_times_do_not_wrap(tmp_path, name, shown, time_format):
    file = saved(tmp_path / name, {"time": shown}, time=[3600.0 * hour for hour in range(96)])
    assert load(file, time_format=time_format, **OWN).table["score"].to_list() == list(range(96))
    with pytest.raises(InputError, match='set time_format = "hours"'):
        load(file, **OWN)


@pytest.mark.parametrize("shown", ["%tcHH:MM", "%tc"])
def test_a_date_beside_a_time_of_day(tmp_path, shown):
    columns = {"date": [DAYS, DAYS + 1.0], "time": [23 * 3_600_000.0, 0]}
    found = load(saved(tmp_path / "a.dta", {"date": "%td", "time": shown}, **columns), **OWN)
    assert found.table["time"].to_list() == [DAY + timedelta(hours=23), DAY + timedelta(hours=24)]


def test_a_length_of_time_that_is_a_variable_keeps_its_number(tmp_path):
    formats = {"date": "DATE9.", "score": "TIME8."}
    file = saved(tmp_path / "a.xpt", formats, date=[DAYS, DAYS + 1.0], score=[600.0, 900])
    assert load(file, step="1d", **OWN).table["score"].to_list() == [600, 900]


@pytest.mark.parametrize(("name", "shown", "zero"), [("a.sav", "ADATE10", SPSS), ("a.xpt", "DTDATE9.", SAS)])
def test_an_impossible_date_stops_only_its_own_column(tmp_path, name, shown, zero):
    dates = [zero + 86_400.0 * day for day in range(12)]
    formats = {"date": shown, "entered": shown}
    file = saved(tmp_path / name, formats, date=dates, entered=[*dates[:2], 6.3e12, *dates[3:]])
    assert load(file, step="1d", **OWN).table["score"].to_list() == list(range(12))
    with pytest.raises(InputError, match=r'row 3: "impossible time \(6300000000000\)" is not a valid time'):
        load(file, step="1d", time_column="entered", **OWN)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_note_that_is_no_unicode_stops_nothing(tmp_path, suffix):
    file = saved(tmp_path / f"a{suffix}", {}, time=[0.0, 1], who=["Zoë", "Zoë"], note=["aQQz", "fine"])
    file.write_bytes(file.read_bytes().replace(b"aQQz", b"a\xe9\xffz"))
    found = load(file, time_format="hours", patient_column="who", **OWN).table
    assert found.select("patient", "score").rows() == [("Zoë", 0), ("Zoë", 1)]
