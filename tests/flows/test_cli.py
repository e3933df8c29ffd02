"""What the command does before, or without, any server."""

import shlex
import subprocess
import sys

import pytest
from flows_support import free_port, write_cohort

from orderlib.flows.cli import main
from orderlib.flows.execution.terminal import show


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cohort(tmp_path / "cohort")
    (tmp_path / "empty").mkdir()
    (tmp_path / "typo.toml").write_text("max_ordr = 3")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run", "data_raw does not exist"),
        ("run nowhere", "nowhere does not exist"),
        ("run empty", "empty holds no patient files"),
        ("run cohort --config typo.toml", "max_ordr"),
        ("run cohort --max-order 0", "max_order"),
        ("run cohort --out typo.toml/results", "typo.toml is not a folder"),
        ("run cohort --dask locl", "not an address"),
        ("run cohort --dask 127.0.0.1:{port}", "No Dask scheduler answers"),
        ("schedule nowhere --once", "nowhere is not a folder"),
        ("schedule .", "Say when"),
        ("schedule . --cron nightly", "not a schedule"),
        ("schedule . --cron '0 2 31 2 *'", "not a schedule"),
        ("schedule . --cron '0 2 * * *' --force", "with --once"),
        ("schedule . --once --config typo.toml", "max_ordr"),
        ("ui --port 99999", "not a port"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(command, words, folder, capsys):
    assert main(shlex.split(command.format(port=free_port()))) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err
    assert not (folder / ".mdp-order").exists()


def test_light_commands_import_neither_prefect_nor_mlflow(folder):
    program = """if True:
        import contextlib, sys
        import orderlib
        from orderlib.flows.cli import main
        with contextlib.suppress(SystemExit):
            main(["--help"])
        assert not {"numpy", "polars"} & set(sys.modules)
        assert (main(["check", "cohort"]), main(["cache"]), main(["run", "empty"])) == (0, 0, 2)
        assert not {"prefect", "mlflow", "distributed"} & set(sys.modules)
    """
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_missing_openmp_library_gets_advice(folder, monkeypatch, capsys):
    (folder / "lightgbm.py").write_text('raise OSError("libgomp.so.1: cannot open shared object file")')
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "lightgbm", raising=False)
    assert main(["run", "cohort"]) == 1
    err = capsys.readouterr().err
    assert "OpenMP" in err and "install" in err and "Traceback" not in err


def test_a_name_cannot_steer_the_terminal(capsys):
    show("[red]a\x1b[2J\rb")
    assert capsys.readouterr().out == "[red]a?[2J?b\n"
