"""What each release in `stored/` promised, tested through public names alone.

Later versions may add names, reword messages and compute other numbers. So these tests look for subsets, and
for the right order on easy data. If one fails, a user's program or file would fail too.
"""

import io
import shutil
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import pytest

STORED = Path(__file__).with_name("stored")
RELEASES = sorted(folder.name for folder in STORED.iterdir() if folder.is_dir())


@pytest.fixture(scope="session")
def command():
    """Runs whatever is installed as `mdp-order` in this process, and checks its exit code."""
    main = entry_points(group="console_scripts")["mdp-order"].load()

    def run(*arguments, code=0):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            try:
                found = main([str(argument) for argument in arguments])
            except SystemExit as stop:
                found = stop.code
        assert found == code, out.getvalue() + err.getvalue()
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture(params=RELEASES)
def release(request):
    """Each release's commit. A test for only some of them parametrises `release` itself."""
    return request.param


@pytest.fixture
def stored(release, tmp_path):
    """A copy of the files that the release wrote. Its `ward` is an invented cohort of order 2."""
    return shutil.copytree(STORED / release, tmp_path / "stored")


@pytest.fixture(scope="session")
def same_step(command):
    """The options of `export` that pair a state with the action of its own step, as both releases did."""
    return ("--timing", "same-step") if "--timing" in command("export", "--help").out else ()


@pytest.fixture(scope="session")
def logged():
    """Reads an experiment from a store's database: the client, and the runs and child runs, oldest first."""
    from mlflow import MlflowClient

    def read(database, experiment="mdp-order"):
        client = MlflowClient(f"sqlite:///{database}")
        found = client.get_experiment_by_name(experiment)
        runs = client.search_runs([found.experiment_id], order_by=["start_time ASC"])
        return SimpleNamespace(
            client=client,
            runs=[run for run in runs if "mlflow.parentRunId" not in run.data.tags],
            children=[run for run in runs if "mlflow.parentRunId" in run.data.tags],
        )

    return read


@pytest.fixture
def home(prefect_api, new_workspace, tmp_path, monkeypatch):
    """The folder of an empty workspace, named in `MDP_ORDER_HOME`, with the shared Prefect server."""
    new_workspace(tmp_path / "home")
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    return tmp_path / "home"
