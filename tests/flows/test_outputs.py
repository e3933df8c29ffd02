"""Every command, where its files cannot be written, its console is narrow, or it is stopped at once."""

import io
import shlex
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest
from flows_support import COMMAND, mlflow_runs, prefect_run, write_cohort

from orderlib.files import write_together
from orderlib.flows.cli import main

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXPORT = "export Łódź --order 1 --out"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    write_cohort(tmp_path / "Łódź")
    return tmp_path


@contextmanager
def largest_file(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("command", "named"),
    [
        (f"{EXPORT} out/steps.npz", "out/steps.npz"),
        ("check Łódź --hourly out/steps.csv", "out/steps.csv"),
        ("check Łódź --propose out/settings.toml", "out/settings.toml"),
        ("run Łódź --no-servers --out out", "home/cache"),
        ("demo --no-servers", "home/demo"),
    ],
)
def test_a_write_that_fails_names_its_file_exits_with_1_and_leaves_no_part(command, named, folder, capsys):
    with largest_file(100):
        code = main(shlex.split(command))
    error = capsys.readouterr().err.splitlines()[-1]
    assert code == 1 and str(Path(named)) in error and "File too large" in error and ".partial" not in error
    assert [*folder.glob("out/*"), *folder.rglob(".partial*")] == []


def test_of_files_that_are_written_together_the_one_that_failed_is_named(tmp_path):
    with largest_file(100), pytest.raises(OSError, match="cannot be written") as caught:
        write_together(tmp_path, {"small": b"1", "large": bytes(200), "later": b"1"})
    assert caught.value.filename == str(tmp_path / "large")


@pytest.mark.slow
def test_with_pseudonyms_only_the_terminal_learns_where_a_write_failed(mdp_order, workspace, tmp_path):
    blocked = tmp_path / "Quixby/report.html"
    (blocked / "in the way").mkdir(parents=True)
    done = mdp_order("run", write_cohort(tmp_path / "ward"), "--pseudonyms", "--out", blocked.parent)
    assert done.code == 1 and f"Error: {blocked}" in done.err
    (run,) = mlflow_runs(workspace)
    assert "cannot be written" in run.data.tags["reason"] and "Quixby" not in repr([run, prefect_run(run)])


@pytest.mark.parametrize(
    "command", [f"{EXPORT} file/a.npz", "check Łódź --hourly file/a.csv", "check Łódź --propose file/a.toml"]
)
def test_a_place_that_cannot_take_a_file_is_refused_before_the_cohort_is_read(command, folder, capsys):
    (folder / "file").touch()
    (folder / "Łódź/901-ws-training.xml").write_text("<patient")
    assert main(shlex.split(command)) == 2
    assert "file is not a folder" in capsys.readouterr().err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_a_standard_output_that_cannot_be_written_is_named(folder, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([COMMAND, "cache"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "standard output" in done.stderr


@pytest.mark.parametrize("command", ["check Łódź", f"{EXPORT} Łódź.npz", "run Łódź --no-servers"])
def test_a_console_gets_an_escape_for_a_letter_that_it_lacks(command, folder, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    assert main(shlex.split(command)) == 0
    assert r"\u0141ód\u017a" in console.buffer.getvalue().decode("cp1252")


@pytest.mark.parametrize("moment", ["orderlib.flows", "orderlib.tasks.runtime", "orderlib.flows.commands.ui"])
def test_ctrl_c_while_the_command_loads_gets_one_line(moment, folder):
    module, function = PROJECT["scripts"]["mdp-order"].split(":")
    program = f"""if True:
        import signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        class Keyboard:
            def find_spec(name, *rest):
                if name == {moment!r}:
                    signal.raise_signal(signal.SIGINT)
        sys.meta_path.insert(0, Keyboard)
        from {module} import {function}
        sys.exit({function}())
    """
    done = subprocess.run([sys.executable, "-P", "-c", program, "cache"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "Stopped.\n")
