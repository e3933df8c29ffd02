"""Passes over a folder of cohorts, once and on a schedule."""

import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from urllib.request import Request, urlopen

import pytest
from flows_support import QUICK, living, mlflow_runs, started, truncate, wait_for, write_cohort, write_patient

from orderlib.cohort.files.arrivals import find_cohorts, reason_to_wait
from orderlib.tasks.tracking.cohort_log import cohort_id
from orderlib.tasks.workspace.claims import try_lock


def statuses(workspace):
    return [(run.data.tags["cohort"], run.info.status) for run in mlflow_runs(workspace)]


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
def test_cron_fires_picks_up_a_new_cohort_and_stops_on_sigterm(workspace, tmp_path):
    drop, log = tmp_path / "drop", tmp_path / "log"
    write_cohort(drop / "first")
    truncate(write_cohort(drop / "broken") / "903-ws-training.xml")
    with started("schedule", drop, "--cron", "* * * * *", "--settle", 1, log=log, own_server=True) as process:
        wait_for(lambda: "first: updated" in log.read_text(), seconds=400)
        write_cohort(drop / "second", lag=1)
        wait_for(lambda: "second: updated" in log.read_text())
        for name in ("MLflow runs", "Prefect"):
            link = re.search(rf"{name} +(http\S+)", log.read_text())[1]
            with urlopen(Request(link, headers={"Accept": "text/html"})) as page:
                assert b"<html" in page.read().lower()
        children = process.children(recursive=True)
        process.terminate()
        assert process.wait(120) == 0
    wait_for(lambda: not living(children), seconds=5)
    assert "first: unchanged" in log.read_text() and "Traceback" not in log.read_text()
    assert statuses(workspace) == [("broken", "FAILED"), ("first", "FINISHED"), ("second", "FINISHED")]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_pass_that_is_stopped_leaves_no_process_and_no_open_run(stop, workspace, tmp_path):
    drop, log = tmp_path / "drop", tmp_path / "log"
    write_cohort(drop / "cohort", settings=QUICK.replace("splits = 2", "splits = 100"))
    with started("schedule", drop, "--cron", "* * * * *", "--settle", 0, log=log, own_server=True) as process:
        wait_for(lambda: len(list(workspace.cache.iterdir())) > 6, seconds=400)
        children = process.children(recursive=True)
        if stop == signal.SIGINT:
            os.killpg(process.pid, stop)  # As a terminal sends Ctrl-C.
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
    page = (Path(__file__).parents[3] / "docs/unattended.md").read_text(encoding="utf-8")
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
