"""Fixtures for tests that run flows. All of them share one Prefect server, which starts on first use."""

import os
import shutil
import tempfile
from collections import namedtuple

import pytest

import orderlib.tasks  # noqa: F401  (switches telemetry off before a test imports Prefect or MLflow)

# No test may reach the servers or the workspace of whoever runs it.
for name in [
    name for name in os.environ if name.startswith(("PREFECT_API_", "PREFECT_SERVER_API_", "MDP_ORDER_"))
]:
    del os.environ[name]
for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "PREFECT_UI_URL", "PREFECT_PROFILE"):
    os.environ.pop(name, None)
PREFECT_HOME = tempfile.TemporaryDirectory(prefix="mdp-order-tests-", ignore_cleanup_errors=True)
os.environ["PREFECT_HOME"] = PREFECT_HOME.name

Finished = namedtuple("Finished", "code out err")


def pytest_runtest_setup(item):
    if os.name == "nt" and (mark := item.get_closest_marker("posix")):
        pytest.skip(f"needs {mark.args[0]}, which Windows lacks")


def pytest_unconfigure():
    PREFECT_HOME.cleanup()


@pytest.fixture(scope="session")
def server_workspace(tmp_path_factory):
    """The workspace of the shared Prefect server, with an empty MLflow store for others to copy."""
    from orderlib.flows.servers.session import variables
    from orderlib.tasks.tracking.store import Store
    from orderlib.tasks.workspace.folder import Workspace

    with variables(MDP_ORDER_HOME=tmp_path_factory.mktemp("server")):
        workspace = Workspace.open()
    Store(workspace)
    return workspace


@pytest.fixture(scope="session")
def prefect_api(server_workspace):
    """The URL of the shared server, which is in `PREFECT_API_URL` from here on."""
    from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, temporary_settings

    from orderlib.flows.servers.launch import prefect_server
    from orderlib.flows.servers.session import variables
    from orderlib.tasks.runtime.prefect_internals import flush

    with prefect_server(server_workspace) as server:
        url = f"{server.url}/api"
        with (
            variables(PREFECT_API_URL=url),
            temporary_settings({PREFECT_API_URL: url, PREFECT_UI_URL: server.url}),
        ):
            yield url
            flush()


@pytest.fixture(scope="session")
def new_workspace(server_workspace):
    """Makes a workspace whose MLflow store is a copy, since creating one takes seconds."""
    from orderlib.flows.servers.session import variables
    from orderlib.tasks.workspace.folder import Workspace

    def make(root):
        with variables(MDP_ORDER_HOME=root):
            workspace = Workspace.open()
        shutil.copy(server_workspace.mlflow_database, workspace.root)
        shutil.copy(server_workspace.state / "mlflow.db.version", workspace.state)
        return workspace

    return make


@pytest.fixture
def workspace(new_workspace, tmp_path, monkeypatch):
    """An empty workspace, named in `MDP_ORDER_HOME`. Its path has characters that URLs dislike."""
    workspace = new_workspace(tmp_path / "work space #1")
    monkeypatch.setenv("MDP_ORDER_HOME", str(workspace.root))
    return workspace


@pytest.fixture
def mdp_order(prefect_api, workspace, capsys):
    """Runs the command in this process, on the shared server, and returns its exit code and output."""
    from orderlib.flows.cli import main

    def command(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Finished(code, *capsys.readouterr())

    return command
