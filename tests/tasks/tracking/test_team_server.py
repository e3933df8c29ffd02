"""A team's MLflow server: where it puts the files, a login that it refuses, and a bin that is emptied."""

import sys
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from flows_support import free_port, mlflow_client, mlflow_runs, write_cohort
from tracking_support import cohort_log, leave

from orderlib.flows.cli import main
from orderlib.flows.servers.launch import mlflow_server
from orderlib.tasks.tracking.outbox import deliver_backlog
from orderlib.tasks.tracking.store import Store
from orderlib.tasks.workspace.folder import sqlite_url

#: One path that is another folder in each process, as a plain path is on each machine.
OWN_DISK = Path("/proc/self/cwd")


@pytest.fixture(scope="module")
def server(new_workspace, tmp_path_factory):
    """The address of the server, and that of its database."""
    workspace = new_workspace(tmp_path_factory.mktemp("team"))
    database = sqlite_url(workspace.mlflow_database)
    with mlflow_server(workspace, database, 0) as running:
        yield running.url, database


@pytest.fixture
def name(server, workspace, monkeypatch):
    """An experiment's name that the server does not know yet."""
    name = f"Ann's 100% {uuid.uuid4().hex}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server[0])
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", name)
    return name


def no_work_was_done(workspace):
    return [*workspace.cache.glob("[!.]*"), *workspace.outbox.iterdir()] == []


@pytest.mark.skipif(not OWN_DISK.exists(), reason="this system has no /proc")
@pytest.mark.parametrize("exists_here", [False, True])
def test_a_folder_that_the_server_does_not_see_stops_the_run(
    exists_here, mdp_order, workspace, name, tmp_path, monkeypatch
):
    disk = tmp_path / "disk"
    (disk / "mlruns" if exists_here else disk).mkdir(parents=True)
    monkeypatch.chdir(disk)
    mlflow_client(workspace).create_experiment(name, str(OWN_DISK / "mlruns"))
    done = mdp_order("run", write_cohort(tmp_path / "cohort"))
    assert done.code == 1 and f"{OWN_DISK / 'mlruns'}" in done.err and "the server does not see" in done.err
    assert "http" not in done.out and no_work_was_done(workspace)
    assert list(disk.rglob("*")) == [disk / "mlruns"] * exists_here
    assert [run.info.status for run in mlflow_runs(workspace, name)] == ["FAILED"]


def test_a_result_waits_until_the_folder_is_one_that_the_server_shares(server, workspace, name, tmp_path):
    (tmp_path / "share").touch()
    mlflow_client(workspace).create_experiment(name, str(tmp_path / "share/mlruns"))
    leave(workspace, cohort_log(), experiment=name)
    backlog = deliver_backlog(workspace)
    assert backlog.waiting == 1 and "which you cannot use" in backlog.messages[0]

    (tmp_path / "share").unlink()
    assert deliver_backlog(workspace).waiting == 0
    (run,) = mlflow_runs(workspace, name)
    assert (run.info.run_name, run.info.status) == ("one", "FINISHED")
    assert [file.name for file in (tmp_path / "share").rglob("*") if file.is_file()] == ["result.json"]
    address = f"{server[0]}/get-artifact?path=result.json&run_uuid={run.info.run_id}"
    with build_opener(ProxyHandler({})).open(address) as page:
        assert b"patients" in page.read()


def test_a_bucket_without_boto3_stops_the_run(mdp_order, workspace, name, tmp_path, monkeypatch):
    for package in ("boto3", "botocore"):
        monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    mlflow_client(workspace).create_experiment(name, "s3://bucket/runs")
    done = mdp_order("run", write_cohort(tmp_path / "cohort"))
    assert done.code == 1 and "s3://bucket/runs needs the package boto" in done.err
    assert no_work_was_done(workspace) and mlflow_runs(workspace, name) == []


def test_a_successor_and_its_history_outlast_the_emptying_of_the_bin(server, workspace, name):
    from mlflow.cli import gc

    def new_run():
        return client.get_run(leave(workspace, cohort_log(), experiment=name).deliver().links.run_id)

    client = mlflow_client(workspace)
    latest = new_run()
    for _ in range(2):
        deleted = latest.info.experiment_id
        client.delete_experiment(deleted)
        before = new_run()
        gc.main(["--backend-store-uri", server[1], "--experiment-ids", deleted], standalone_mode=False)
        assert client.get_experiment_by_name(name) is None
        latest = new_run()
        assert latest.data.tags["previous_run"] == before.info.run_id
        assert Store(workspace).experiment_id(name) == before.info.experiment_id != deleted


@pytest.mark.parametrize(
    ("status", "words"),
    [(401, "MLFLOW_TRACKING_PASSWORD"), (403, "lacks the rights"), (200, "a page for signing in")],
)
def test_ui_says_why_a_server_that_answers_did_not_let_it_in(status, words, workspace, monkeypatch, capsys):
    class Gate(BaseHTTPRequestHandler):
        """What a proxy in front of MLflow answers to a stranger."""

        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(b"<html>Sign in, or your session will have timed out.</html>")

    with HTTPServer(("127.0.0.1", 0), Gate) as gate:
        threading.Thread(target=gate.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ann:hunter2@127.0.0.1:{gate.server_port}")
        main(["ui"])
        gate.shutdown()
    printed = capsys.readouterr().out
    assert words in printed and "not answering" not in printed and "hunter2" not in printed
