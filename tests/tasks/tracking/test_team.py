"""Ann and Bob share a real PostgreSQL. When the tests run as root, Bob is another account too."""

import os
import sys
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import pytest
from flows_support import free_port, mlflow_client, mlflow_runs, write_cohort
from sqlalchemy import NullPool, create_engine, text
from tracking_support import IS_ROOT, NOBODY, cohort_log, leave, postgresql

from orderlib.flows.servers.launch import mlflow_server
from orderlib.flows.servers.session import variables
from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking.artifacts import ROOT
from orderlib.tasks.tracking.faults import SetUpFault
from orderlib.tasks.tracking.outbox import deliver_backlog
from orderlib.tasks.tracking.store import Store
from orderlib.tasks.workspace.folder import Workspace

PASSWORD = "s3c/r#e?t[x"


@pytest.fixture(scope="module")
def uri():
    with postgresql("team", PASSWORD) as port:
        yield f"postgresql://team:{PASSWORD}@127.0.0.1:{port}/postgres"


@pytest.fixture
def team(uri, monkeypatch):
    """Ann's umask hides all that she writes. The share is open to its group, which is Bob's and not hers."""
    umask = os.umask(0o077)
    with tempfile.TemporaryDirectory(prefix="mdp-order-team-") as temporary:
        folder = Path(temporary).resolve()
        folder.chmod(0o755)
        share = folder / "share #1"
        for name, mode in ((share.name, 0o770), ("bob", 0o700)):
            (folder / name).mkdir()
            (folder / name).chmod(mode)
        if IS_ROOT:
            os.chown(share, -1, NOBODY)
            os.chown(folder / "bob", NOBODY, NOBODY)
        with variables(MDP_ORDER_HOME=folder / "ann"):
            ann = Workspace.open()

        @contextmanager
        def as_bob():
            try:
                if IS_ROOT:
                    os.setegid(NOBODY)
                    os.seteuid(NOBODY)
                else:
                    ann.root.chmod(0)
                with variables(MDP_ORDER_HOME=folder / "bob"):
                    yield Workspace.open()
            finally:
                if IS_ROOT:
                    os.seteuid(0)
                    os.setegid(0)
                ann.root.chmod(0o700)

        name = uuid.uuid4().hex
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", name)
        monkeypatch.delenv(ROOT, raising=False)
        yield SimpleNamespace(
            ann=ann,
            as_bob=as_bob,
            share=share,
            name=name,
            leave=lambda workspace, *more, **named: leave(
                workspace, cohort_log(), *more, experiment=name, **named
            ),
        )
    os.umask(umask)


def test_the_second_user_logs_runs_and_reads_those_of_the_first(team, monkeypatch):
    with variables(**{ROOT: team.share}):
        for _ in range(2):
            team.leave(team.ann).deliver()
    with team.as_bob() as bob:
        team.leave(bob, patients=("a", "b")).deliver()
    runs = mlflow_runs(team.ann, team.name)
    assert [run.info.status for run in runs] == ["FINISHED"] * 3
    assert runs[-1].data.tags["changes"] == "patients added: b"  # Which only Ann's result.json can tell.
    assert [file.stat().st_mode & 0o777 for file in team.share.rglob("result.json")] == [0o640] * 3
    assert list(team.ann.artifacts.iterdir()) == []


def test_an_experiment_in_a_private_workspace_is_explained_and_then_mended_by_its_owner(team):
    client = mlflow_client(team.ann)
    experiment = client.create_experiment(team.name, team.ann.artifacts.as_uri())  # As the release did.
    assert ROOT in team.leave(team.ann, "RUNNING").deliver().warnings[0]
    deliver_backlog(team.ann)
    for _ in range(2):
        team.leave(team.ann).deliver()
    with team.as_bob() as bob, pytest.raises(SetUpFault, match=f"colleague's workspace.*{ROOT}"):
        team.leave(bob).deliver()
    assert [run.info.status for run in mlflow_runs(team.ann, team.name)] == ["KILLED", "FINISHED", "FINISHED"]

    with variables(**{ROOT: team.share}):
        team.leave(team.ann).deliver()
    with team.as_bob() as bob:
        assert deliver_backlog(bob).waiting == 0
        runs = mlflow_runs(bob, team.name)[1:]
        assert [run.info.status for run in runs] == ["FINISHED"] * 4
        for run in runs:
            assert run.info.artifact_uri == f"{team.share.as_uri()}/{run.info.run_id}/artifacts"
            assert (team.share / run.info.run_id / "artifacts/result.json").read_text()
    assert client.get_experiment(experiment).artifact_location == team.share.as_uri()


def test_a_deleted_experiment_stays_in_the_bin(team):
    with variables(**{ROOT: team.share}):
        first = team.leave(team.ann).deliver().links.run_id
    client = mlflow_client(team.ann)
    client.delete_experiment(client.get_run(first).info.experiment_id)
    second = team.leave(team.ann).deliver().links.run_id
    assert [run.info.run_id for run in mlflow_runs(team.ann, team.name)] == [second]
    assert client.get_run(first).info.lifecycle_stage == "deleted"


@pytest.mark.slow
def test_the_ui_shows_a_colleagues_files_and_as_a_server_leaves_its_bin_alone(team, workspace, monkeypatch):
    with variables(**{ROOT: team.share}):
        first = team.leave(team.ann).deliver().links.run_id
    with mlflow_server(workspace, Store(workspace).uri, 0) as server:
        address = f"{server.url}/get-artifact?path=result.json&run_uuid={first}"
        with build_opener(ProxyHandler({})).open(address) as page:
            assert b"patients" in page.read()

        monkeypatch.setenv("MLFLOW_TRACKING_URI", server.url)
        client, deleted = mlflow_client(workspace), [first]
        for _ in range(2):
            client.delete_experiment(client.get_run(deleted[-1]).info.experiment_id)
            new = [client.get_run(team.leave(user).deliver().links.run_id) for user in (team.ann, workspace)]
            assert new[1].data.tags["previous_run"] == new[0].info.run_id
            assert Store(workspace).experiment_id(team.name) == new[0].info.experiment_id
            assert {client.get_run(run).info.lifecycle_stage for run in deleted} == {"deleted"}
            deleted += [run.info.run_id for run in new]


def test_a_root_that_is_missing_stops_the_command_before_any_work(mdp_order, workspace, team, tmp_path):
    cohort = write_cohort(tmp_path / "cohort")
    for root, cause in (("", "holds no files"), (tmp_path / "typo", "no such folder")):
        with variables(**{ROOT: root}):
            done = mdp_order("run", cohort)
        assert done.code == 1 and cause in done.err and ROOT in done.err
        assert "Traceback" not in done.err and "s3c" not in done.out + done.err
    assert [*workspace.cache.glob("[!.]*"), *workspace.outbox.iterdir()] == []
    assert mlflow_client(workspace).get_experiment_by_name(team.name) is None


def test_a_missing_package_is_named_with_its_extra(team, monkeypatch):
    store = Store(team.ann)
    for name in ("boto3", "botocore", "psycopg"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(SetUpFault, match=r"package psycopg.*extra `postgres`"):
        Store(team.ann)
    monkeypatch.setenv(ROOT, "s3://bucket/runs")
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(SetUpFault, match=r"package boto.*extra `s3`"):
        store.experiment_for_run(team.name)


def test_a_database_that_cannot_be_opened_gives_its_cause_and_no_password(team, uri, monkeypatch):
    for wrong, cause in (
        (uri.replace("t[x", "t[y"), "password was not accepted"),
        (uri + "2", "no such database"),
        (f"{uri.rpartition(':')[0]}:{free_port()}/postgres", "connection refused"),
        (f"{uri.rpartition(':')[0]}:port/postgres", "not a database's address"),
    ):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", wrong)
        with pytest.raises((Outage, SetUpFault), match=cause) as caught:
            Store(team.ann)
        assert "s3c" not in str(caught.value)


@pytest.mark.parametrize(("revision", "cure"), [("bd07f7e963c5", "db upgrade"), ("future", "pip install")])
def test_a_teams_database_is_never_migrated_unasked(team, revision, cure):
    engine = create_engine(Store(team.ann).uri, poolclass=NullPool, isolation_level="AUTOCOMMIT")
    update = text("UPDATE alembic_version SET version_num = :revision")
    with engine.connect() as connection:
        head = connection.execute(text("SELECT version_num FROM alembic_version")).scalar()
        connection.execute(update, {"revision": revision})
        try:
            with pytest.raises(Outage, match=cure):
                Store(team.ann)
        finally:
            connection.execute(update, {"revision": head})
