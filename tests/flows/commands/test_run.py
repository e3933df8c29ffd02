"""`run` and `demo`, on a real Prefect server and a real MLflow store."""

import json
import re

import pytest
from flows_support import (
    OUTPUTS,
    QUICK,
    mlflow_client,
    mlflow_runs,
    numbers,
    prefect_run,
    truncate,
    write_cohort,
    write_patient,
)
from prefect import get_client

from orderlib.analysis.pipeline import Prepared, find_order_and_state
from orderlib.cohort.pipeline import load_cohort
from orderlib.estimate.search import estimate
from orderlib.jobs import Runner
from orderlib.settings import Settings, load_settings
from orderlib.state.scores import ScoreJob
from orderlib.state.selection import cohort_outcome


def work_done(finished):
    """How many sources were read and how many fits were made."""
    assert finished.code == 0, finished.err
    return tuple(int(re.search(rf"{stage}: (\d+) done", finished.err)[1]) for stage in ("Reading", "Fitting"))


def jobs_of(cohort):
    """How many jobs the library's search for a cohort's order and state takes."""
    labels = []

    class Counting(Runner):
        def run(self, data, jobs):
            labels.extend(job.label for job in jobs)
            return super().run(data, jobs)

    settings = load_settings(cohort / "mdp-order.toml")
    prepared = Prepared.of(load_cohort(cohort, settings), settings)
    find_order_and_state(prepared, cohort_outcome(prepared.recorded, settings), settings, Counting())
    return len(labels) - labels.count(ScoreJob.label)


def test_a_run_gives_the_librarys_numbers_and_logs_them(mdp_order, workspace, tmp_path):
    cohort = write_cohort(tmp_path / "ward [b] 'A'", settings=QUICK + 'context = ["hour"]')
    done = mdp_order("run", cohort, "--out", tmp_path / "out", "--splits", 3, "--seed", 4)
    assert done.code == 0, done.err

    settings = load_settings(cohort / "mdp-order.toml", splits=3, seed=4)
    panel = load_cohort(cohort, settings).panel(settings)
    expected = estimate(panel, settings)
    assert panel.context_names
    assert numbers(tmp_path / "out") == (2, list(expected.pi), list(expected.omega), expected.gamma.rows())
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == OUTPUTS

    (run,) = mlflow_runs(workspace)
    client, run_id = mlflow_client(workspace), run.info.run_id
    assert (run.info.status, run.info.run_name) == ("FINISHED", "use 2 steps: ward [b] 'A'")
    assert run.data.metrics["k_hat"] == 2
    for key, values in (("pi", expected.pi), ("omega", expected.omega)):
        points = sorted((point.step, point.value) for point in client.get_metric_history(run_id, key))
        assert points == list(enumerate(values, start=1))
    for key in ("left_out", "left_out_low", "left_out_high"):
        by_order = {point.step: point.value for point in client.get_metric_history(run_id, key)}
        assert run.data.metrics[f"advised_{key}"] == by_order[expected.sufficient_order]
    saved = json.loads((tmp_path / "out/result.json").read_text())
    assert (saved["exact"], saved["searched_lag"], saved["given"]) == (True, 5, [])
    assert (run.data.tags["exact"], run.data.tags["given"]) == ("true", "nothing")
    assert (run.data.metrics["searched_lag"], run.data.params["ridge"]) == (5, "auto")
    assert run.data.metrics["ridge_factor"] == expected.ridge_factor
    assert "Exact: yes. Searched up to lag 5. Adjustments: none." in done.out
    assert set(run.data.params) == set(Settings.model_fields)
    assert (run.data.params["splits"], run.data.params["context"]) == ("3", '["hour"]')
    assert run.data.tags["data_digest"] == saved["data_digest"]
    assert sorted(file.path for file in client.list_artifacts(run_id)) == OUTPUTS

    flow_run, tasks = prefect_run(run)
    assert flow_run.state.is_completed() and all(task.state.is_completed() for task in tasks)
    stages = {task.name.split()[0] for task in tasks}
    assert stages >= {"read", "resample", "scan", "state", "score", "report", "log"}
    with get_client(sync_client=True) as prefect:
        assert any(
            run_id in link.data for link in prefect.read_artifacts() if link.flow_run_id == flow_run.id
        )

    assert expected.advice().loss in done.out and "Ω" in done.out and run_id in done.out
    assert "Fitting" not in done.out and done.err.count("Fitting") == 1 and "Traceback" not in done.err
    assert list(workspace.outbox.iterdir()) == []


def test_work_is_reused_by_content(mdp_order, workspace, tmp_path):
    cohort, out = write_cohort(tmp_path / "cohort"), tmp_path / "out"
    assert work_done(mdp_order("run", cohort, "--out", out)) == (4, jobs_of(cohort))
    first = numbers(out)

    (cohort / "mdp-order.toml").write_text(QUICK + "tau = 0.4\neta = 2\nridge = 0.2")
    assert work_done(mdp_order("run", cohort, "--out", out)) == (0, 0)
    assert numbers(out)[2] != first[2]

    write_patient(cohort, 900)
    assert work_done(mdp_order("run", cohort)) == (1, jobs_of(cohort))
    assert mlflow_runs(workspace)[-1].data.tags["changes"] == "patients added: 900"

    (cohort / "900-ws-training.xml").unlink()
    write_cohort(cohort, lag=1)
    changed = mdp_order("run", cohort, "--out", out)
    assert (work_done(changed), numbers(out)[0]) == ((4, jobs_of(cohort)), 1)
    assert "The order of cohort went from 2 to 1" in changed.err
    assert mlflow_runs(workspace)[-1].data.tags["order_changed"] == "2 to 1"


def test_damage_force_and_clearing_each_cause_the_same_numbers_to_be_computed(mdp_order, workspace, tmp_path):
    cohort, out = write_cohort(tmp_path / "cohort"), tmp_path / "out"
    everything = work_done(mdp_order("run", cohort, "--out", out))
    first = numbers(out)
    assert min(everything) > 0
    assert (work_done(mdp_order("run", cohort, "--out", out, "--force")), numbers(out)) == (everything, first)
    for entry in workspace.cache.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert (work_done(mdp_order("run", cohort, "--out", out)), numbers(out)) == (everything, first)
    assert mdp_order("cache", "--clear").code == 0
    assert list(workspace.cache.iterdir()) == []


def test_an_order_that_is_not_reached_has_no_k_hat(mdp_order, workspace, tmp_path, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_CACHE_MB", "0")
    done = mdp_order("run", write_cohort(tmp_path / "cohort", lag=3), "--max-order", 2)
    (run,) = mlflow_runs(workspace)
    assert (done.code, run.info.run_name) == (0, "use over 2 steps: cohort")
    assert "No history of up to 2 steps" in done.out and "k_hat" not in run.data.metrics
    assert list(workspace.cache.iterdir()) == []


@pytest.mark.parametrize("fault", ["truncated", "short"])
def test_bad_data_gets_one_message_and_a_failed_run(fault, mdp_order, workspace, tmp_path):
    cohort = write_cohort(tmp_path / "cohort", hours=4 if fault == "short" else 300)
    if fault == "truncated":
        truncate(cohort / "902-ws-training.xml")
    words = f"{cohort}: Too few steps" if fault == "short" else "902-ws-training.xml"
    done = mdp_order("run", cohort, "--out", tmp_path / "out")
    assert (done.code, done.out, done.err.count("Error")) == (2, "", 1)
    assert words in done.err and "Traceback" not in done.err
    (run,) = mlflow_runs(workspace)
    assert run.info.status == "FAILED" and words.removeprefix(f"{cohort}: ") in run.data.tags["reason"]
    assert str(cohort) not in run.data.tags["reason"]
    assert prefect_run(run)[0].state.is_failed()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.csv", b""), ("a.csv", bytes(500)), ("a.parquet", b"PAR1\x15\x04"), ("a.xlsx", b"PK\x03\x04cut")],
    ids=["empty", "NUL", "parquet", "workbook"],
)
def test_a_file_that_cannot_be_opened_gets_a_failed_run(name, content, mdp_order, workspace, tmp_path):
    (tmp_path / "ward").mkdir()
    (tmp_path / "ward" / name).write_bytes(content)
    done = mdp_order("run", tmp_path / "ward")
    (run,) = mlflow_runs(workspace)
    assert (done.code, done.err.count("Error"), run.info.status) == (2, 1, "FAILED")
    assert name in run.data.tags["reason"] and str(tmp_path) not in run.data.tags["reason"]


def test_added_patients_do_not_hide_changed_values(mdp_order, workspace, tmp_path):
    cohort = write_cohort(tmp_path / "cohort", lag=1, hours=100)
    assert mdp_order("run", cohort).code == 0
    write_patient(cohort, 900, lag=1, hours=100)
    write_patient(cohort, 902, lag=2, hours=100)
    assert mdp_order("run", cohort).code == 0
    assert mlflow_runs(workspace)[-1].data.tags["changes"] == "patients added: 900; values changed for: 902"


def test_compare_prints_a_table_and_logs_child_runs(mdp_order, workspace, tmp_path):
    settings = "max_order = 2\nreach = 1\nsplits = 1\ndirections = 2\n"
    cohort = write_cohort(tmp_path / "cohort", lag=1, settings=settings, hours=100)
    done = mdp_order("run", cohort, "--compare")
    assert done.code == 0, done.err
    runs = mlflow_runs(workspace)
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = {run.data.params["method"]: run for run in runs if run is not parent}
    assert {"plugin", "plugin-forest", "bic", "sequential-0.05"} <= set(children)
    assert {run.data.tags["mlflow.parentRunId"] for run in children.values()} == {parent.info.run_id}
    assert children["bic"].data.metrics["k_hat"] == 1
    header = next(line for line in done.out.splitlines() if "plugin-forest" in line)
    assert set(header.split()) == {"debiased", *children}

    (cohort / "mdp-order.toml").write_text(settings + "tau = 0.3")
    done = dict(re.findall(r"(.+): (\d+) done", mdp_order("run", cohort, "--compare").err))
    assert {stage for stage, jobs in done.items() if jobs != "0"} == {"Cutting into series", "Resampling"}
    assert len(done) > 3


def test_rivals_that_need_more_data_are_reported_as_not_run(mdp_order, workspace, tmp_path):
    cohort = write_cohort(tmp_path / "cohort", lag=1, settings='given = ["level"]', hours=30)
    done = mdp_order("run", cohort, "--compare", "--out", tmp_path / "out")
    assert done.code == 0, done.err
    own, *rivals = json.loads((tmp_path / "out/result.json").read_text())["rivals"]
    assert own["refusal"] is None and all("Too few steps" in rival["refusal"] for rival in rivals)
    runs = {run.info.run_name: run.data.tags for run in mlflow_runs(workspace)}
    parent = runs.pop("use 1 step: cohort")
    assert (parent["exact"], parent["given"]) == ("false", "level")
    assert set(runs) == {f"not run: {rival['name']}" for rival in rivals} and len(runs) == 6
    for text in (done.out, (tmp_path / "out/report.html").read_text(encoding="utf-8")):
        assert len(re.findall(r"(?<!could )not run", text)) == 6
        assert "bic could not run. Too few steps" in text
        assert "Exact: no" in text and "Markov order" not in text


def test_the_demo_finds_order_two_and_says_that_it_is_simulated(mdp_order, workspace):
    done = mdp_order("demo", "--splits", 1)
    (run,) = mlflow_runs(workspace)
    assert (done.code, run.data.metrics["k_hat"], run.data.metrics["patients"]) == (0, 2, 12)
    for text in (done.out, run.info.run_name, run.data.tags["mlflow.note.content"]):
        assert "simulated" in text.lower()
