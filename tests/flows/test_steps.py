"""`run --steps`, and what `run` says of the preparation, on real Prefect and MLflow."""

import json

import polars as pl
from flows_support import mlflow_client, mlflow_runs
from prepared_data import process, write_table


def test_steps_are_compared_and_one_refusal_sinks_nothing(mdp_order, workspace, tmp_path):
    cohort = write_table(tmp_path / "ward", *process(steps=1600, slopes=(0.9,), effects=()), minutes=15)
    out = tmp_path / "out"
    done = mdp_order("run", cohort, "--steps", "60min", "15min", "5min", "1h", "--out", out, "--force")
    assert done.code == 0, done.err
    assert done.err.count("Reading: 1 done") == 1 and done.err.count("Reading: 0 done") == 2
    assert "At 1h: Averaging within a step seems to have created the dependence at lag 2" in done.err
    for words in ("not estimated: ", "1 step = 0.25 h", "2 steps = 2 h", "12,800"):
        assert words in done.out

    table = pl.read_csv(out / "steps.csv")
    assert table.select("step", "usable_steps", "order", "order_hours").rows() == [
        ("5min", None, None, None),
        ("15min", 12_800, 1, 0.25),
        ("1h", 3_200, 2, 2.0),
    ]
    assert table["refusal"].is_null().to_list() == [False, True, True]
    assert (out / "steps.png").read_bytes().startswith(b"\x89PNG")

    runs, client = {run.data.params["step"]: run for run in mlflow_runs(workspace)}, mlflow_client(workspace)
    parent = runs.pop("5min 15min 1h").info
    assert parent.status == "FINISHED" and set(runs) == {"5min", "15min", "1h"}
    assert {run.data.tags["mlflow.parentRunId"] for run in runs.values()} == {parent.run_id}
    assert sorted(file.path for file in client.list_artifacts(parent.run_id)) == [
        "steps.csv",
        "steps.html",
        "steps.png",
    ]
    page, whole = (out / "steps.html").read_text(), client.get_run(parent.run_id).data
    assert 'colspan="6">not estimated: ' in page and "2 steps = 2 h" in page and "/steps.html" in done.out
    assert "- At 5min, not estimated: " in whole.tags["mlflow.note.content"]
    assert (whole.metrics["at_15min/order"], whole.metrics["at_1h/order"]) == (1, 2)
    hours = client.get_metric_history(parent.run_id, "by_step/order_hours")
    assert sorted((point.step, point.value) for point in hours) == [(15, 0.25), (60, 2.0)]
    assert (runs["1h"].data.metrics["k_hat"], runs["5min"].data.tags["order"]) == (2, "not estimated")

    alone = mdp_order("run", cohort, "--out", tmp_path / "alone")
    assert "Reading: 0 done" in alone.err and "Fitting: 0 done" in alone.err
    saved = json.loads((tmp_path / "alone/result.json").read_text())
    told = [
        alone.err,
        " ".join(saved["warnings"]),
        (tmp_path / "alone/report.html").read_text(),
        mlflow_runs(workspace)[-1].data.tags["mlflow.note.content"],
    ]
    assert all("seems to have created the dependence at lag 2" in text for text in told)


def test_no_step_at_all_is_an_error(mdp_order, tmp_path):
    cohort = write_table(tmp_path / "ward", *process(steps=30))
    done = mdp_order("run", cohort, "--steps", "5min", "30d")
    assert done.code == 2 and "no step could be estimated" in done.err
    assert "At 5min" in done.err and "30d: " in done.err
    for arguments, message in ((["soon"], "--steps soon: write a length"), (["1h", "--compare"], "together")):
        done = mdp_order("run", cohort, "--steps", *arguments)
        assert done.code == 2 and message in done.err


def test_a_late_action_names_its_setting(mdp_order, tmp_path):
    states, actions = process()
    done = mdp_order("run", write_table(tmp_path / "ward", states[:, :-1], actions[:, 1:]))
    assert "set variables.dose.shift = 1. A real delay looks the same" in done.err
