"""`--no-servers` gives what a run in a flow gives, and needs neither Prefect nor MLflow."""

import subprocess
import sys

from flows_support import OUTPUTS, numbers, truncate, write_cohort

#: The command in a process of its own. Its last line names the servers' packages that it imported.
WATCHED = """
import sys
from orderlib.flows.cli import main
code = main()
print(sorted({"prefect", "mlflow", "distributed"} & set(sys.modules)))
sys.exit(code)
"""


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_files_and_words_are_those_of_a_run_in_a_flow(mdp_order, tmp_path):
    cohort, out = write_cohort(tmp_path / "cohort"), tmp_path / "out"
    in_flow = mdp_order("run", cohort, "--out", out)
    expected = contents(out.rename(tmp_path / "flow"))
    alone = mdp_order("run", cohort, "--out", out, "--no-servers", "--force")
    assert (in_flow.code, alone.code) == (0, 0), alone.err
    assert sorted(expected) == OUTPUTS and contents(out) == expected
    assert in_flow.out.startswith(alone.out) and "MLflow" not in alone.out + alone.err


def test_steps_are_compared_as_in_a_flow(mdp_order, tmp_path):
    command = ("run", write_cohort(tmp_path / "cohort"), "--steps", "1h", "2h", "--out")
    assert mdp_order(*command, tmp_path / "alone", "--no-servers").code == 0
    in_flow = mdp_order(*command, tmp_path / "flow")
    assert "Fitting at 2h: 0 done" in in_flow.err  # The two share the cache.
    assert contents(tmp_path / "alone") == contents(tmp_path / "flow")


def test_the_demo_imports_no_server_and_creates_no_database(tmp_path, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    command = [sys.executable, "-P", "-c", WATCHED, "demo", "--no-servers", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "[]"
    assert numbers(tmp_path / "out")[0] == 2
    assert list((tmp_path / "home").rglob("*.db")) == []


def test_without_out_it_says_that_nothing_was_saved(mdp_order, tmp_path):
    done = mdp_order("run", write_cohort(tmp_path / "cohort"), "--no-servers")
    assert done.code == 0 and "No result was saved. Run again with --out DIR" in done.out


def test_bad_data_gets_one_message_and_no_files(mdp_order, tmp_path):
    cohort = write_cohort(tmp_path / "cohort")
    truncate(cohort / "902-ws-training.xml")
    done = mdp_order("run", cohort, "--no-servers", "--out", tmp_path / "out")
    assert (done.code, done.out, done.err.count("Error")) == (2, "", 1)
    assert "902-ws-training.xml" in done.err and not (tmp_path / "out").exists()


def test_dask_is_refused(mdp_order, tmp_path):
    done = mdp_order("run", write_cohort(tmp_path / "cohort"), "--no-servers", "--dask", "local")
    assert done.code == 2 and "--no-servers and --dask do not go together" in done.err
