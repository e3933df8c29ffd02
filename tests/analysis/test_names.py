"""What a cohort is called, and the verdict that MLflow keeps under that name."""

import json
from pathlib import Path

import pytest
from flows_support import QUICK, mlflow_client, mlflow_runs, write_cohort

from orderlib.analysis.names import cohort_name
from orderlib.tasks.tracking.runlog import markdown_text


@pytest.mark.parametrize(
    "name",
    ["ward-a", "rawlins", "icu.csv", "a/raw", "b/Data/raw", "c/data_raw", "d/events.csv.gz", "mimic/2.2"],
)
def test_a_plain_name_gets_the_folders_that_tell_it_apart(name):
    assert cohort_name(Path("/studies") / name) == name


def test_a_path_of_plain_names_keeps_them_all():
    assert cohort_name(Path("/data/raw")) == "data/raw"


def test_a_renamed_cohort_keeps_its_history_and_every_output_has_the_verdict(mdp_order, workspace, tmp_path):
    (tmp_path / "ward").mkdir()
    cohort, out = write_cohort(tmp_path / "ward/raw"), tmp_path / "out"
    assert "Cohort ward/raw:" in mdp_order("run", cohort).out
    (cohort / "mdp-order.toml").write_text(QUICK + 'name = "North <b>"')
    done = mdp_order("run", cohort, "--out", out)
    first, second = mlflow_runs(workspace)
    saved, tags = json.loads((out / "result.json").read_bytes()), second.data.tags
    assert (first.info.run_name, second.info.run_name) == ("use 2 steps: ward/raw", "use 2 steps: North <b>")
    assert (saved["name"], tags["cohort"], tags["previous_run"]) == (
        "North <b>",
        "North <b>",
        first.info.run_id,
    )

    assert len(saved["answers"]) == 3
    for answer in (each["answer"] for each in saved["answers"]):
        assert answer in done.out and markdown_text(answer) in tags["mlflow.note.content"]
    assert (second.data.metrics["sufficient_order"], tags["history"]) == (2, "2 hours")
    curve = mlflow_client(workspace).get_metric_history(second.info.run_id, "left_out")
    worst = [max(share for share in row if share is not None) for row in saved["left_out"]]
    assert [point.value for point in sorted(curve, key=lambda point: point.step)] == pytest.approx(
        worst, abs=5e-4
    )


def test_a_name_in_a_schedules_shared_settings_names_no_cohort(mdp_order, workspace, tmp_path):
    (tmp_path / "cohorts").mkdir()
    (write_cohort(tmp_path / "cohorts/ward") / "mdp-order.toml").unlink()
    (shared := tmp_path / "shared.toml").write_text(QUICK + 'name = "all"')
    done = mdp_order("schedule", tmp_path / "cohorts", "--once", "--settle", 0, "--config", shared)
    assert done.code == 0, done.err
    assert [run.data.tags["cohort"] for run in mlflow_runs(workspace)] == ["ward"]
