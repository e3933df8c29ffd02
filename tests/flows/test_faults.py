"""Kills, outages, full disks and runs that meet each other."""

import base64
import os
import re
import signal
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pytest
from flows_support import (
    OUTPUTS,
    free_port,
    living,
    mlflow_client,
    mlflow_runs,
    numbers,
    prefect_run,
    started,
    wait_for,
    write_cohort,
)
from prefect.settings import PREFECT_API_URL, temporary_settings

from orderlib.tasks.tracking.tracked_run import log_run
from orderlib.tasks.workspace.folder import Workspace

#: A search of many rounds.
LONG_MEMORY = {"lag": 10, "settings": "max_order = 12\n", "hours": 1000}
SOURCES = 4


def wait_for_fits(workspace):
    wait_for(lambda: len(list(workspace.cache.glob("[!.]*"))) > SOURCES + 1)


def test_a_killed_run_is_resumed_and_closed(mdp_order, workspace, tmp_path):
    cohort, out = write_cohort(tmp_path / "cohort", **LONG_MEMORY), tmp_path / "out"
    with started("run", cohort, "--out", out, log=tmp_path / "log") as process:
        wait_for_fits(workspace)
        process.kill()
        process.wait()
    (dead,) = mlflow_runs(workspace)
    assert dead.info.status == "RUNNING" and prefect_run(dead)[0].state.is_running()

    resumed = mdp_order("run", cohort, "--out", out)
    assert int(re.search(r"Fitting: \d+ done, (\d+) reused", resumed.err)[1]) >= 2
    assert [run.info.status for run in mlflow_runs(workspace)] == ["KILLED", "FINISHED"]
    flow_run, tasks = prefect_run(dead)
    assert flow_run.state.is_crashed() and all(task.state.is_final() for task in tasks)

    mdp_order("run", cohort, "--out", tmp_path / "undisturbed", "--force")
    assert numbers(out) == numbers(tmp_path / "undisturbed")


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.posix("signals")
def test_no_signal_leaves_a_process_behind(stop, workspace, tmp_path):
    cohort = write_cohort(tmp_path / "cohort", **LONG_MEMORY)
    with started("run", cohort, log=tmp_path / "log", own_server=True) as process:
        wait_for_fits(workspace)
        children = process.children(recursive=True)
        os.killpg(process.pid, signal.Signals[stop])
        code = process.wait(120)
    assert children
    wait_for(lambda: not living(children), seconds=30)
    if stop != "SIGKILL":
        assert code == 1 and "Traceback" not in (tmp_path / "log").read_text()
        assert [run.info.status for run in mlflow_runs(workspace)] == ["KILLED"]
        with closing(sqlite3.connect(workspace.prefect_home / "prefect.db")) as database:
            assert database.execute("SELECT state_type FROM flow_run").fetchall() == [("CRASHED",)]


@pytest.mark.slow
def test_two_first_runs_at_once_both_finish(tmp_path, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "new"))
    cohort = write_cohort(tmp_path / "cohort", **LONG_MEMORY)
    with (
        started("run", cohort, "--out", tmp_path / "a", log=tmp_path / "a.log", own_server=True) as one,
        started("run", cohort, "--out", tmp_path / "b", log=tmp_path / "b.log", own_server=True) as two,
    ):
        assert (one.wait(600), two.wait(600)) == (0, 0)
    assert numbers(tmp_path / "a") == numbers(tmp_path / "b")
    assert [run.info.status for run in mlflow_runs(Workspace.locate())] == ["FINISHED"] * 2
    with closing(sqlite3.connect(tmp_path / "new/prefect/prefect.db")) as database:
        assert database.execute("SELECT state_type FROM flow_run").fetchall() == [("COMPLETED",)] * 2


def test_results_outlast_a_tracking_outage(mdp_order, workspace, tmp_path, monkeypatch):
    cohort = write_cohort(tmp_path / "cohort")
    monkeypatch.setattr(log_run.task, "retry_delay_seconds", [0])
    with monkeypatch.context() as outage:
        outage.setenv("MLFLOW_TRACKING_URI", f"http://ann:hunter2@127.0.0.1:{free_port()}")
        down = mdp_order("run", cohort, "--out", tmp_path / "out")
    assert down.code == 1 and "order is 2" in down.out
    assert "connection refused" in down.err and "hunter2" not in down.err
    kept = Path(re.search(r"The results are in (.*), and the next run", down.err)[1])
    assert numbers(kept) == numbers(tmp_path / "out")

    assert mdp_order("run", cohort).code == 0
    late, second = mlflow_runs(workspace)
    assert (late.info.status, late.data.metrics["k_hat"]) == ("FINISHED", 2)
    assert sorted(file.path for file in mlflow_client(workspace).list_artifacts(late.info.run_id)) == OUTPUTS
    assert second.data.tags["previous_run"] == late.info.run_id
    (log_task,) = [task for task in prefect_run(late)[1] if task.name == "log"]
    assert log_task.run_count == 1 + log_run.task.retries


def test_a_prefect_server_that_is_down_gets_one_message(mdp_order, tmp_path, monkeypatch):
    url = f"http://127.0.0.1:{free_port()}/api"
    monkeypatch.setenv("PREFECT_API_URL", url)
    with temporary_settings({PREFECT_API_URL: url}):
        done = mdp_order("run", write_cohort(tmp_path / "cohort"))
    assert done.code == 1 and f"{url} does not answer" in done.err and "Traceback" not in done.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_a_full_disk_leaves_the_earlier_output_whole(mdp_order, workspace, tmp_path, monkeypatch):
    out = tmp_path / "out"
    out.mkdir()
    for name in OUTPUTS:
        (out / name).write_text("earlier")
    write = Path.write_bytes

    def fill_up(target, content):
        """The disk fills during the last file."""
        is_last = target.parent == out and target.name.endswith("result.json")
        return write(Path("/dev/full") if is_last else target, content)

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    done = mdp_order("run", write_cohort(tmp_path / "cohort"), "--out", out)
    assert done.code == 1 and "The disk is full" in done.err and "Traceback" not in done.err
    assert {path.name: path.read_text() for path in out.iterdir()} == dict.fromkeys(OUTPUTS, "earlier")
    assert [run.info.status for run in mlflow_runs(workspace)] == ["FAILED"]


def holds(file, text):
    """Whether a file has the text, plainly or in base64 as Prefect stores its pickles."""
    content = file.read_bytes()
    decoded = [content]
    for block in re.findall(rb"[A-Za-z0-9+/=]{40,}", content.replace(b"\\n", b"")):
        with suppress(ValueError):
            decoded.append(base64.b64decode(block))
    return any(text.encode() in each for each in decoded)


def test_a_planted_reading_reaches_no_store_and_no_log(mdp_order, workspace, server_workspace, tmp_path):
    reading, bad_time = "187.654321", "31-02-2031 13:57:46"
    cohort = write_cohort(tmp_path / "drop/cohort")
    file = cohort / "901-ws-training.xml"
    file.write_text(re.sub(r'value="\d+"', f'value="{reading}"', file.read_text(), count=5))
    good = mdp_order("run", cohort)
    file.write_text(file.read_text().replace("02-03-2031 05:00:00", bad_time))
    refused = mdp_order("run", cohort)
    unattended = mdp_order("schedule", cohort.parent, "--once", "--settle", 0)
    assert (good.code, refused.code, unattended.code) == (0, 2, 2)
    assert bad_time in refused.err  # The user's own terminal is told.

    (tmp_path / "output.log").write_text("".join([good.out, good.err, unattended.out, unattended.err]))
    folders = (workspace.root, server_workspace.root, Path(os.environ["PREFECT_HOME"]))
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    files = [tmp_path / "output.log", *(path for path in files if path.parent != workspace.cache)]
    assert [path for path in files if holds(path, reading[:8]) or holds(path, bad_time)] == []
    # The search does see into both databases.
    assert {"mlflow.db", "prefect.db"} <= {path.name[:10] for path in files if holds(path, file.name)}
