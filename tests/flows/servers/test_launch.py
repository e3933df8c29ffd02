"""The built-in Prefect server, among the user's own settings and on a database of another version."""

import sqlite3
from contextlib import closing

import httpx
import pytest
from flows_support import started, write_cohort

from orderlib.flows.servers.launch import prefect_server
from orderlib.tasks.runtime.failures import Failure

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("options", [(), ("--dask", "local")])
def test_prefects_files_in_the_current_folder_change_nothing(options, workspace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", "ann:her-own-password")
    (tmp_path / ".env").write_text("PREFECT_API_AUTH_STRING=a:b\nPREFECT_CLIENT_MAX_RETRIES=many\n")
    (tmp_path / "prefect.toml").write_text('[server.api]\nbase_path = "/elsewhere"\n')
    (tmp_path / "pyproject.toml").write_text("[not toml")
    write_cohort(tmp_path / "cohort")
    with started("run", "cohort", *options, log=tmp_path / "log", own_server=True) as process:
        assert process.wait(600) == 0, (tmp_path / "log").read_text()


def test_the_server_with_the_ui_asks_for_the_users_password_and_bounds_its_log(workspace, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", "ann:her-own-password")
    workspace.note_port("prefect", 0)
    (log := workspace.logs / "prefect-server.log").write_bytes(b"old\n" * 2_000_000)
    with prefect_server(workspace, with_ui=True) as server:
        assert httpx.get(server.url).status_code == 200
        assert httpx.get(server.url, headers={"Origin": "null"}).status_code == 403
        assert httpx.get(f"{server.url}/api/admin/settings").status_code == 401
        settings = httpx.get(f"{server.url}/api/admin/settings", auth=("ann", "her-own-password")).json()
    assert settings["server"]["services"]["db_vacuum"]["enabled"] == ["events"]  # Looking deletes no run.
    assert b"old\n" not in log.read_bytes()


def test_a_database_of_a_later_prefect_gets_cause_and_cure(workspace):
    with closing(sqlite3.connect(workspace.prefect_home / "prefect.db")) as database:
        database.executescript(
            "CREATE TABLE alembic_version (version_num TEXT); INSERT INTO alembic_version VALUES ('f00')"
        )
    with pytest.raises(Failure, match=r"written by a later prefect.*--upgrade"), prefect_server(workspace):
        pass
