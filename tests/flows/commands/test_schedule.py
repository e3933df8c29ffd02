"""Passes over a folder of cohorts, once and on a schedule."""

import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.request import Request, urlopen

import pytest
from flows_support import (
    QUICK,
    free_port,
    living,
    mlflow_runs,
    started,
    truncate,
    wait_for,
    write_cohort,
    write_patient,
)

from orderlib.cohort.files.arrivals import find_cohorts, reason_to_wait
from orderlib.flows.servers.launch import mlflow_server, prefect_server
from orderlib.tasks.tracking.cohort_log import cohort_id
from orderlib.tasks.workspace.claims import try_lock
from orderlib.tasks.workspace.folder import sqlite_url


def statuses(workspace):
    return [(run.data.tags["cohort"], run.info.status) for run in mlflow_runs(workspace)]


def printed(log, *phrases, seconds=240):
    wait_for(lambda: all(phrase in log.read_text() for phrase in phrases), seconds)


def test_passes_run_what_changed_and_isolate_what_is_broken(mdp_order, workspace, tmp_path):
    drop = tmp_path / "drop"
    truncate(write_cohort(drop / "a-broken") / "903-ws-training.xml")
    write_cohort(drop / "b-good")
    (write_cohort(drop / "c-copying") / "905.xml.part").touch()
    write_cohort(drop / "d-typo", settings="max_ordr = 3")

    def one_pass():
        done = mdp_order("schedule", drop, "--once", "--settle", 0, "--out", drop / "results")
        return done.code, re.findall(r"^[a-d]-\w+: (\w+)", done.out, re.MULTILINE)

    assert one_pass() == (2, ["failed", "updated", "waiting", "failed"])
    first = [("a-broken", "FAILED"), ("b-good", "FINISHED"), ("d-typo", "FAILED")]
    assert statuses(workspace) == first
    assert "max_ordr" in mlflow_runs(workspace)[-1].data.tags["reason"]
    assert (drop / "results/b-good/report.html").exists()

    write_cohort(drop / "b-good", settings=QUICK + "# The same files again, and a comment.")
    assert one_pass() == (2, ["failed", "unchanged", "waiting", "failed"])
    assert statuses(workspace) == first

    write_patient(drop / "a-broken", 903)
    (drop / "b-good/mdp-order.toml").write_text(QUICK + "tau = 0.4")
    (drop / "d-typo").rename(drop / ".d-hidden")
    assert one_pass() == (0, ["updated", "updated", "waiting"])
    assert mlflow_runs(workspace)[-1].data.tags["changes"] == "tau 0.5 to 0.4"


def test_a_pass_does_not_start_while_another_is_under_way(mdp_order, workspace, tmp_path):
    drop = write_cohort(tmp_path / "drop/cohort").parent
    with try_lock(workspace.state / f"pass-{cohort_id(drop)}.lock"):
        done = mdp_order("schedule", drop, "--once", "--settle", 0)
    assert (done.code, statuses(workspace)) == (0, [])
    assert "skipped" in done.out


@pytest.mark.slow
def test_a_fault_that_repeats_is_tried_less_and_less_often(mdp_order, workspace, tmp_path):
    drop, out = write_cohort(tmp_path / "drop/ward").parent, tmp_path / "out"
    out.mkdir()
    (out / "ward").write_text("A file where the results should go.")
    once = ("schedule", drop, "--once", "--settle", 0, "--out", out)
    passes = [mdp_order(*once) for _ in range(4)]
    assert [done.code for done in passes] == [1] * 4 and "The next try is after" in passes[-1].out
    assert statuses(workspace) == [("ward", "FAILED")] * 3

    (out / "ward").unlink()
    (note,) = (workspace.state / "cohorts").iterdir()
    note.write_text(json.dumps(json.loads(note.read_text()) | {"retry_at": time.time() - 1}))
    assert "ward: updated" in mdp_order(*once).out


def test_a_copy_that_keeps_old_dates_is_seen_to_grow(tmp_path, monkeypatch):
    file = tmp_path / ".901.xml.Xk3q"

    def grow(seconds=0):
        with file.open("a") as copy:
            copy.write("more")
        os.utime(file, (0, 0))

    assert reason_to_wait(tmp_path, 60) == "it has no files yet"
    grow()
    assert reason_to_wait(tmp_path, 0.05) is None
    monkeypatch.setattr(time, "sleep", grow)
    assert reason_to_wait(tmp_path, 60) == "its files are still changing"


def test_only_visible_subfolders_that_are_not_ours_are_cohorts(tmp_path):
    for name in ("ward", ".snapshots", "__MACOSX", "results"):
        (tmp_path / name).mkdir()
    (tmp_path / "notes.txt").touch()
    assert find_cohorts(tmp_path, ours=[tmp_path / "results", None]) == [tmp_path / "ward"]


@pytest.mark.slow
@pytest.mark.promise
def test_cron_fires_outlives_its_own_servers_and_stops_on_sigterm(workspace, tmp_path, monkeypatch):
    drop, log = tmp_path / "drop", tmp_path / "log"
    write_cohort(drop / "first")
    truncate(write_cohort(drop / "broken") / "903-ws-training.xml")
    monkeypatch.setenv("TZ", "JST-9")
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".env").write_text("PREFECT_API_AUTH_STRING=some:other-server")
    with started("schedule", drop, "--cron", "* * * * *", "--settle", 1, log=log, own_server=True) as process:
        printed(log, "Error: Cohorts in", seconds=400)
        assert "first: updated" in log.read_text() and "Etc/GMT-9" in log.read_text()
        for child in living(process.children()):
            if "server_process" in " ".join(child.cmdline()):
                child.kill()
        write_cohort(drop / "second", lag=1)
        printed(log, "Prefect is back", "MLflow is back", "second: updated", seconds=400)
        for name in ("MLflow runs", "Prefect"):
            link = re.findall(rf"{name} +(http\S+)", log.read_text())[-1]
            with urlopen(Request(link, headers={"Accept": "text/html"})) as page:
                assert b"<html" in page.read().lower()
        children = process.children(recursive=True)
        process.terminate()
        assert process.wait(120) == 0
    wait_for(lambda: not living(children), seconds=5)
    assert "first: unchanged" in log.read_text() and "Traceback" not in log.read_text()
    assert statuses(workspace)[:2] == [("broken", "FAILED"), ("first", "FINISHED")]
    assert statuses(workspace)[-1] == ("second", "FINISHED")
    with closing(sqlite3.connect(workspace.prefect_home / "prefect.db")) as database:
        assert database.execute("SELECT paused FROM deployment").fetchall() == [(1,)]


@pytest.mark.slow
def test_a_schedule_waits_for_a_teams_servers(new_workspace, workspace, tmp_path, monkeypatch):
    drop, log, team = (
        write_cohort(tmp_path / "drop/ward").parent,
        tmp_path / "log",
        new_workspace(tmp_path / "team"),
    )
    for server in ("prefect", "mlflow"):
        team.note_port(server, free_port())
    with ExitStack() as stack:
        with prefect_server(team, with_ui=True) as prefect:
            monkeypatch.setenv("PREFECT_API_URL", f"{prefect.url}/api")
            monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{team.port('mlflow')}")
            process = stack.enter_context(
                started("schedule", drop, "--cron", "* * * * *", "--settle", 0, log=log)
            )
            printed(log, "MLflow is down", "Running ward", seconds=400)
        printed(log, "Prefect is down")
        wait_for(lambda: not living(process.children()))  # The pass is stopped, and the schedule goes on.
        with prefect_server(team, with_ui=True):
            printed(log, "Prefect is back", "the runs wait in")
            with mlflow_server(team, sqlite_url(team.mlflow_database)):
                printed(log, "MLflow is back", "Logged an earlier run (use 2 steps: ward)")
                assert ("ward", "FINISHED") in statuses(workspace)
        wait_for(lambda: log.read_text().count("Prefect is down") == 2)
        process.terminate()
        assert process.wait(120) == 0
    assert log.read_text().count("Prefect is back") == 1 and "Traceback" not in log.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
@pytest.mark.posix("signals")
def test_a_pass_that_is_stopped_leaves_no_process_and_no_open_run(stop, workspace, tmp_path):
    drop, log = tmp_path / "drop", tmp_path / "log"
    write_cohort(drop / "cohort", settings=QUICK.replace("splits = 2", "splits = 100"))
    with started("schedule", drop, "--cron", "* * * * *", "--settle", 0, log=log, own_server=True) as process:
        wait_for(lambda: len(list(workspace.cache.iterdir())) > 6, seconds=400)
        children = process.children(recursive=True)
        if stop == "SIGINT":
            os.killpg(process.pid, signal.SIGINT)  # As a terminal sends Ctrl-C.
            assert process.wait(120) == 0
        else:
            process.kill()
        wait_for(lambda: not living(children), seconds=30)
    assert "Traceback" not in log.read_text()

    with started("schedule", drop, "--once", log=log, own_server=True) as process:
        assert process.wait(400) == 0
    assert statuses(workspace) == [("cohort", "KILLED"), ("cohort", "FINISHED")]
    with closing(sqlite3.connect(workspace.prefect_home / "prefect.db")) as database:
        states = database.execute("SELECT state_type FROM flow_run UNION SELECT state_type FROM task_run")
        assert not {state for (state,) in states} & {"PENDING", "RUNNING", "CANCELLING"}


@pytest.mark.slow
def test_the_documented_deployment_runs_on_a_work_pool(prefect_api, workspace, tmp_path):
    from prefect import get_client
    from prefect.client.schemas.actions import WorkPoolCreate
    from prefect.workers.process import ProcessWorker

    write_cohort(tmp_path / "drop/ward")
    page = (Path(__file__).parents[3] / "docs/reference/operations.md").read_text(encoding="utf-8")
    text = re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1]
    text = text.replace("/data/cohorts", f'"{tmp_path / "drop"}"').replace(
        "/data/mdp-order", f'"{workspace.root}"'
    )
    (tmp_path / "prefect.yaml").write_text(re.sub(r" *MLFLOW_TRACKING_URI.*\n", "", text))
    environment = {name: value for name, value in os.environ.items() if name != "MDP_ORDER_HOME"}

    def prefect(*arguments):
        command = [sys.executable, "-m", "prefect", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    with get_client(sync_client=True) as client:
        template = ProcessWorker.get_default_base_job_template()
        client.create_work_pool(WorkPoolCreate(name="my-pool", type="process", base_job_template=template))
        prefect("deploy", "--all")
        deployment = client.read_deployment_by_name("refresh-cohorts/nightly")
        run = client.create_flow_run_from_deployment(deployment.id)
        prefect("worker", "start", "--pool", "my-pool", "--type", "process", "--run-once")
        assert client.read_flow_run(run.id).state.is_completed()
    assert statuses(workspace) == [("ward", "FINISHED")]
