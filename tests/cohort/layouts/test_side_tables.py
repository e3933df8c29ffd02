"""Patient tables, unread ends, pooled sources, and selections that match nothing."""

from pathlib import Path
from typing import Any

import pytest
from cohort_files import load, warned, write

from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.reading import read_packed
from orderlib.cohort.sources import find_sources
from orderlib.errors import InputError
from orderlib.export.ends import find_ends
from orderlib.settings import Settings

TIMED: dict[str, Any] = {"preset": "none", "time_column": "offset", "time_format": "hours"}
DRIP = {"role": "action", "aggregation": "rate"}


@pytest.mark.parametrize("stays", [{}, {"stay_gap": "5h"}])
def test_a_patient_table_gives_static_values_and_ends(tmp_path: Path, stays: dict[str, Any]) -> None:
    hours = (0, 1, 2, 3) if not stays else (0, 1, 20, 21)
    rows = "".join(f"{who},{hour},{60 + hour + ord(who)}\n" for who in "ab" for hour in hours)
    write(tmp_path / "vitals.csv", "id,offset,pulse\n" + rows)
    write(tmp_path / "patient.csv", "id,age,sex,status\na,70,F,Alive\nb,55,M,Expired\n")
    death = {"source": "status", "role": "unused", "words": {"expired": 1, "alive": 0}}
    settings = Settings(**TIMED, **stays, variables={"pulse": {}, "age": {}, "sex": {}, "death": death})
    parts = read_packed(find_sources(tmp_path, settings), settings)
    cohort = build_cohort(parts, settings)
    assert cohort.table["age"].to_list() == [70] * 4 + [55] * 4
    assert not warned(cohort, "several layouts")
    assert [end.step for end in find_ends(parts, cohort.table, cohort.stays, settings, "death", None)] == [7]


@pytest.mark.parametrize("rows", ["a,0,60\na,1,62\n", "a,0,60\n"])
def test_a_table_whose_time_is_not_found_is_refused(tmp_path: Path, rows: str) -> None:
    with pytest.raises(InputError, match="time"):
        load(write(tmp_path / "a.csv", "id,seen,pulse\n" + rows), preset="none", variables={"pulse": {}})


@pytest.mark.parametrize("end", ["end", "endtime", "Stop"])
def test_an_unread_end_is_told(tmp_path: Path, end: str) -> None:
    path = write(tmp_path / "a.csv", f"id,offset,pulse,drug,{end}\na,0,60,5,1\na,1,61,,\na,2,63,,\n")
    assert warned(load(path, **TIMED, variables={"pulse": {}, "drug": DRIP}), "runs on", end)
    named = DRIP | {"end_column": end}
    assert not warned(load(path, **TIMED, variables={"pulse": {}, "drug": named}), "runs on")


def test_two_named_sources_may_differ(tmp_path: Path) -> None:
    rows = "".join(
        f"a,2031-03-04 08:{n:02}:07,line,{70 + n}\na,2031-03-04 08:{n:02}:07,cuff,{75 + n}\n"
        for n in range(30)
    )
    path = write(tmp_path / "a.csv", "id,time,variable,value\n" + rows)
    assert not warned(
        load(path, preset="none", variables={"bp": {"source": ["line", "cuff"]}}), "two devices"
    )
    write(path, path.read_text().replace("cuff", "line"))
    assert warned(load(path, preset="none", variables={"bp": {"source": "line"}}), "two devices")


def test_a_short_drip_is_on_the_same_scale(tmp_path: Path) -> None:
    drips = {"a": (5, 300), "b": (5, 300), "c": (5, 13), "d": (300, 300), "e": (5, 300)}
    rows = "".join(
        f"{who},{hour},{60 + hour % 7},{rate * (hour < until)}\n"
        for who, (rate, until) in drips.items()
        for hour in range(300)
    )
    path = write(tmp_path / "a.csv", "id,offset,pulse,drug\n" + rows)
    assert warned(load(path, **TIMED, variables={"pulse": {}, "drug": DRIP}), "another scale in d than")


@pytest.mark.parametrize("key", ["keep_rows", "drop_rows"])
def test_one_misspelt_value_among_others_is_told(tmp_path: Path, key: str) -> None:
    for who, state in (("a", "late"), ("b", "odd")):
        write(tmp_path / f"{who}.csv", f"id,offset,pulse,state\n{who},0,60,ok\n{who},1,62,{state}\n")
    rule: dict[str, Any] = {key: {"state": ["late", "odd", "lsot"]}}
    for settings in (rule | {"variables": {"pulse": {}}}, {"variables": {"pulse": rule}}):
        assert warned(load(tmp_path, **TIMED, **settings), f'{key} names "lsot" under state')
