"""One column a wave, rows in order, ids in files' names, and a table of outcomes beside the stays."""

import pytest
from cohort_files import load, warned, write

from orderlib import InputError

WAVES = "drug,bdi.pre,bdi.2m,bdi.4m,dose.pre,dose.2m\nNo,29,2,NA,1,0\nYes,32,,24,0,1\nNo,25,,,1,\n"
BDI = {"waves": ["bdi.pre", "bdi.2m", "bdi.4m"]}
SCORE = {"preset": "none", "step": "row", "variables": {"score": {}}}


def series(cohort, name):
    return {who: rows[name].to_list() for (who,), rows in cohort.table.group_by("patient")}


@pytest.mark.parametrize("footer", ["", "Total,86,2,24,2,1\n"])
@pytest.mark.parametrize("bdi", [BDI, {"waves": "bdi.*"}])
def test_each_row_is_a_person_and_each_wave_a_step(files, bdi, footer):
    dose = {"waves": ["dose.pre", "dose.2m", ""], "role": "action"}
    cohort = files.csv(WAVES + footer, preset="none", variables={"bdi": bdi, "dose": dose, "drug": {}})
    assert series(cohort, "bdi") == {"cohort:2": [29, 2], "cohort:3": [32, None, 24], "cohort:4": [25]}
    assert series(cohort, "dose")["cohort:3"] == [0, 1, None]
    assert [each.name for each in cohort.summary.variables if each.static] == ["drug"]


def test_waves_with_ids_and_times(files):
    text = "id,bdi.pre,bdi.2m,bdi.4m\np,1,2,3\nq,4,5,6\n"
    settings = {"wave_times": [0, 2, 6], "time_format": "months", "step": "2mo"}
    cohort = files.csv(text, preset="none", variables={"bdi": BDI}, **settings)
    assert series(cohort, "bdi") == {"p": [1, 2, None, 3], "q": [4, 5, None, 6]}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"bdi": {"waves": ["bdi.pre", "bdi.3m"]}}, r"no column bdi\.3m, which is a wave of bdi"),
        ({"bdi": {"waves": "*.*m"}}, "do not show that they stand in order"),
        ({"bdi": BDI, "dose": {"waves": "dose.*"}}, "bdi has 3, dose has 2"),
    ],
)
def test_waves_that_do_not_fit_the_table(files, variables, message):
    with pytest.raises(InputError, match=message):
        files.csv(WAVES, preset="none", variables=variables)


def test_rows_without_a_time_are_taken_in_order(files):
    cohort = files.csv("id,score\na,3\nb,9\na,3\nb,NA\na,1\nb,7\n", **SCORE)
    assert series(cohort, "score") == {"a": [3, 3, 1], "b": [9, None, 7]}
    assert (cohort.summary.warnings, cohort.summary.spacing) == ((), ())


def test_a_long_table_without_a_time_counts_each_variables_rows(files):
    text = "id,variable,value\na,score,1\na,pain,5\na,score,2\na,pain,6\n"
    cohort = files.csv(text, **SCORE | {"variables": {"score": {}, "pain": {}}})
    assert cohort.table.select("score", "pain").rows() == [(1, 5), (2, 6)]


def test_rows_in_order_beside_a_column_that_may_be_their_time(files):
    assert warned(files.csv("id,week,score\na,2,3\na,1,4\n", **SCORE), 'time_column = "week"')


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_rs_write_table_has_no_name_above_its_row_names(files, separator):
    lines = ['"id" "time" "score"', '"1" "a" 1 3.5', '"2" "a" 2 4', '"3" "b" 1 NA', '"4" "b" 2 6', ""]
    cohort = files.csv("\n".join(lines).replace(" ", separator), **SCORE)
    assert series(cohort, "score") == {"a": [3.5, 4], "b": [6]}


def test_a_decimal_comma_in_every_row_is_no_row_name(files):
    with pytest.raises(InputError, match="3 fields and the header 2"):
        files.csv("time,score\n1,3,5\n2,4,5\n", **SCORE)


def write_recordings(folder):
    for name, day in (
        ("1002_0_20210504", "05-04"),
        ("1002_1_20210521", "05-21"),
        ("1003_0_20210504", "05-04"),
    ):
        write(folder / f"{name}.csv", f"time,glucose\n2021-{day} 08:00,{name[3]}00\n2021-{day} 09:00,110\n")


def test_a_files_name_holds_the_person_and_the_stay(tmp_path):
    write_recordings(tmp_path)
    write(tmp_path / "people_all_2021.csv", "id,age\n1002,40\n1003,50\n")
    cohort = load(tmp_path, file_pattern="{patient}_{stay}_*", variables={"age": {}})
    assert [(each.id, each.person) for each in cohort.summary.patients] == [
        ("1002/0", "1002"),
        ("1002/1", "1002"),
        ("1003/0", "1003"),
    ]
    assert cohort.table["age"].to_list() == [40] * 4 + [50] * 2


def test_a_name_that_does_not_fit_the_pattern_is_refused(tmp_path):
    write_recordings(tmp_path)
    write(tmp_path / "extra.csv", "time,glucose\n2021-05-04 08:00,100\n")
    with pytest.raises(InputError, match=r"extra\.csv: its name does not fit file_pattern"):
        load(tmp_path, file_pattern="{patient}_*")


@pytest.mark.parametrize(
    "ids", [{}, {"patient_from": "file"}, {"patient_from": "file", "patient_column": "RecordID"}]
)
def test_a_table_of_outcomes_is_joined_by_its_id(tmp_path, ids):
    for stay in (11, 12):
        write(tmp_path / "set-a" / f"{stay}.txt", f"Time,Parameter,Value\n00:10,HR,{stay}\n01:10,HR,80\n")
    write(tmp_path / "Outcomes-a.txt", "RecordID,SOFA,Death\n11,4,0\n12,9,1\n")
    columns = {"variable_column": "Parameter", "time_format": "hours"}
    cohort = load(tmp_path, preset="none", variables={"HR": {}, "sofa": "SOFA"}, **columns, **ids)
    assert series(cohort, "sofa") == {"11": [4, 4], "12": [9, 9]}
    assert not warned(cohort, "no effect")
