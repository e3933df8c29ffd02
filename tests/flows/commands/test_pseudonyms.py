"""With pseudonyms, nothing that a run records holds a patient's id or a file's name."""

import json
import re

import pytest
from cohort_files import as_text, invent, load, widen, write
from flows_support import QUICK, mlflow_runs, prefect_run

from orderlib.cohort.sources import find_sources
from orderlib.errors import InputError
from orderlib.export.stored import Stored, stored_settings
from orderlib.flows.cli import main
from orderlib.record.pseudonyms import Pseudonyms, discreet, privacy_advice
from orderlib.settings import Settings
from orderlib.tasks.runtime.failures import as_failure

PEOPLE = ["Ada Quixby", "Bo Quixby", "Cy Quixby", "Di Quixby " + "von und zu " * 7 + "Quixby"]


@pytest.fixture
def exports(tmp_path):
    folder = tmp_path / "The Quixby family"
    for seed, name in enumerate(PEOPLE):
        table = as_text(widen(invent(seed, patients=1, hours=150)).drop("patient"))
        write(folder / f"{name}.csv", table + "Total,,,,,\n")
    write(folder / "Flo Quixby.rds", "?")
    write(folder / "Gus Quixby.csv", "")
    settings = 'skip_unreadable = true\nexclude_patients = "Cy Quixby"\n'
    write(folder / "mdp-order.toml", QUICK + settings)
    return folder


def test_a_run_records_no_name_and_check_has_the_key(mdp_order, workspace, exports, tmp_path):
    out = tmp_path / "Quixby results"
    done = mdp_order("run", exports, "--pseudonyms", "--out", out)
    assert done.code == 0, done.err
    (run,) = mlflow_runs(workspace)
    files = [*out.iterdir(), *workspace.artifacts.rglob("*.*"), workspace.mlflow_database]
    assert [file.name for file in files if b"Quixby" in file.read_bytes()] == []
    assert "Quixby" not in repr(prefect_run(run))

    result = json.loads((out / "result.json").read_text())
    key = dict(re.findall(r"(?m)^(patient-\w+) +(.*)", mdp_order("check", exports, "--pseudonyms").out))
    assert sorted(key[patient["id"]] for patient in result["cohort"]["patients"]) == PEOPLE
    assert stored_settings(Stored.model_validate(result), out, exports, None).exclude_patients == (
        "Cy Quixby",
    )
    with pytest.raises(InputError, match="exclude_patients only as pseudonyms"):
        stored_settings(Stored.model_validate(result), out, tmp_path, None)


def test_pseudonyms_are_stable_and_depend_on_the_secret(exports):
    summary = load(exports, skip_unreadable=True).summary
    first, again, other = (Pseudonyms(secret).cohort(summary, exports) for secret in (b"a", b"a", b"b"))
    assert first == again != other
    assert "Quixby" in summary.model_dump_json()
    assert "Quixby" not in first.model_dump_json()
    assert (first.usable_steps, len(first.warnings)) == (summary.usable_steps, len(summary.warnings))


def test_only_the_terminal_learns_why_input_was_refused(exports):
    with pytest.raises(InputError, match="Gus Quixby") as caught, discreet(Settings(pseudonyms=True)):
        load(exports)
    assert "Quixby" not in str(as_failure(caught.value))


def test_a_device_layout_points_to_the_setting(tmp_path, capsys):
    header = "Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Glucose Value (mg/dL)\n"
    file = write(tmp_path / "Ada.csv", header + "2031-03-17T08:00:00,EGV,100\n")
    assert main(["check", str(file)]) == 0
    assert capsys.readouterr().err.count("pseudonyms = true") == 1
    assert privacy_advice(find_sources(file, Settings()), Settings(pseudonyms=True)) == []
