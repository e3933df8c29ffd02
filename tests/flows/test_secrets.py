"""A whole run with passwords in both servers' addresses."""

import os
from pathlib import Path

import pytest
from flows_support import free_port, started, write_cohort

PASSWORD = "hunter/#?[@twelve"


@pytest.mark.slow
@pytest.mark.parametrize("store", ["postgresql", "http"])
def test_no_password_is_printed_or_stored(
    store, prefect_api, workspace, server_workspace, tmp_path, monkeypatch
):
    place = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{store}://ann:{PASSWORD}@{place}/db?password=opensesame")
    monkeypatch.setenv("PREFECT_API_URL", prefect_api.replace("://", f"://ann:{PASSWORD}@"))
    monkeypatch.setenv("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "DEBUG")
    monkeypatch.setenv("MLFLOW_LOGGING_LEVEL", "DEBUG")
    log = tmp_path / "log"
    with started("run", write_cohort(tmp_path / "cohort"), log=log) as process:
        assert process.wait(900) == 1
    assert "order is 2" in log.read_text() and f"{store}://{place}/db" in log.read_text()

    folders = (tmp_path, server_workspace.root, Path(os.environ["PREFECT_HOME"]))
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    secrets = (b"hunter", b"twelve", b"opensesame")
    assert [path for path in files if any(secret in path.read_bytes() for secret in secrets)] == []
