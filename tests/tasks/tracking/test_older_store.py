"""MLflow's own migrations, on a store of an earlier MLflow that holds a run."""

import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from flows_support import mlflow_client, mlflow_runs
from sqlalchemy import NullPool, create_engine, text
from tracking_support import cohort_log, leave

from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.tracking.store import Store
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

BENCHMARK = Path(__file__).parents[3] / "benchmarks/kill_resume.py"
#: Dies with the schema half changed: after a statement, and before Alembic has noted the revision.
KILLED_UPGRADE = """
import os, sys
from sqlalchemy import Engine, event
from orderlib.tasks.tracking.store import Store
from orderlib.tasks.workspace.folder import Workspace
changes = []
@event.listens_for(Engine, "after_cursor_execute")
def count(connection, cursor, statement, *rest):
    if statement.lstrip().startswith(("CREATE", "ALTER", "DROP")):
        changes.append(statement)
        if len(changes) == int(sys.argv[1]):
            os.kill(os.getpid(), 9)
Store(Workspace.open())
"""


@pytest.fixture(scope="module")
def older_store(new_workspace, tmp_path_factory):
    folder = tmp_path_factory.mktemp("older")
    later = new_workspace(folder / "workspace")
    leave(later, cohort_log()).deliver()
    runpy.run_path(str(BENCHMARK))["write_older_store"](folder / "older.db", later.mlflow_database)
    return folder / "older.db"


def holds_the_run(workspace):
    (run,) = mlflow_runs(workspace)
    return (run.info.status, run.data.params, run.data.tags["order"]) == ("FINISHED", {"tau": "0.5"}, "2")


@pytest.mark.parametrize("moments", [[1], pytest.param([7, 30, 60, 100], marks=pytest.mark.slow)])
@pytest.mark.posix("SIGKILL, and ? in file names")
def test_a_kill_during_the_upgrade_leaves_the_older_store(older_store, tmp_path, monkeypatch, moments):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "a%20b?c #2"))
    workspace = Workspace.open()
    shutil.copy(older_store, workspace.mlflow_database)
    (workspace.state / "mlflow.db.version").write_text("3.4.0")
    for moment in moments:
        killed = subprocess.run([sys.executable, "-P", "-c", KILLED_UPGRADE, str(moment)])
        assert killed.returncode == -signal.SIGKILL
        assert workspace.mlflow_database.read_bytes() == older_store.read_bytes()
    assert holds_the_run(workspace)
    assert list(tmp_path.iterdir()) == [workspace.root]

    new = leave(workspace, cohort_log(), experiment="new").deliver().links.run_id
    assert [file.path for file in mlflow_client(workspace).list_artifacts(new)] == ["result.json"]
    assert (workspace.artifacts / new / "artifacts/result.json").exists()


def test_a_file_that_the_user_named_is_upgraded_too(older_store, workspace, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", sqlite_url(shutil.copy(older_store, tmp_path / "named.db")))
    assert holds_the_run(workspace)
    assert list(workspace.state.glob("store-*/named.db.version"))


def test_the_store_of_a_later_mlflow_is_left_alone(workspace):
    with create_engine(sqlite_url(workspace.mlflow_database), poolclass=NullPool).begin() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = 'future'"))
    before = workspace.mlflow_database.read_bytes()
    with pytest.raises(Failure, match=r"later mlflow than the installed.*pip install --upgrade"):
        Store(workspace)
    assert workspace.mlflow_database.read_bytes() == before
