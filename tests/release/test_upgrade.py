"""A user installs today's code over a release, and goes on in the same workspace."""

import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from threading import Timer
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import pytest

from orderlib.report.outputs import rebuild_report

TODAY = Path(sys.executable).with_name("mdp-order")
writer = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("write_stored.py"))))


@contextmanager
def serving(home, *arguments):
    """Yield what a command prints up to its link to Prefect. SIGTERM must then end it with 0."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment |= {"MDP_ORDER_HOME": str(home), "PYTHONUNBUFFERED": "1"}
    command = [TODAY, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        limit = Timer(300, process.kill)
        limit.start()
        try:
            printed = ""
            while not re.search(r"Prefect +http", printed) and (line := process.stdout.readline()):
                printed += line
            yield printed
        finally:
            process.terminate()
            process.wait()
            limit.cancel()
    assert process.returncode == 0


@pytest.mark.slow
@pytest.mark.promise
def test_work_goes_on_in_a_workspace_of_the_release(release, stored, logged, tmp_path):
    if not writer.in_clone(release):
        pytest.skip(f"commit {release} is not in this clone; fetch the whole history")
    old, run = writer.install(release, tmp_path / "release"), writer.run
    home, cohorts, out = tmp_path / "home", tmp_path / "cohorts", tmp_path / "out"
    ward = shutil.copytree(stored / "ward", cohorts / "ward")
    once = ("schedule", cohorts, "--once", "--settle", 0, "--out", out)
    assert "ward: updated" in run(old, home, *once)
    writer.run_in_outage(old, home, "run", ward, "--max-order", 1)
    assert len(list(home.glob("outbox/*/entry.json"))) == 1

    (out / "ward/report.html").unlink()
    rebuild_report(out / "ward")
    assert "ward" in (out / "ward/report.html").read_text(encoding="utf-8")
    # The cohort runs again if the estimator's code has changed since, and then no more.
    assert re.search("ward: (updated|unchanged)", run(TODAY, home, *once))
    assert not list(home.glob("outbox/*/entry.json"))
    assert "ward: unchanged" in run(TODAY, home, *once)
    run(TODAY, home, "run", ward, "--splits", 3)

    store = logged(home / "mlflow.db")
    assert [each.data.tags["order"] for each in store.runs] in (
        ["2", "not reached", "2"],
        ["2", "not reached", "2", "2"],
    )
    ids = [each.info.run_id for each in store.runs]
    assert [each.data.tags.get("previous_run") for each in store.runs] == [None, *ids[:-1]]
    assert store.runs[2].data.tags["order_changed"] == "not reached to 2"
    for run_id in ids:
        assert store.client.get_run(run_id).info.status == "FINISHED"
        assert {"result.json", "report.html"} <= {file.path for file in store.client.list_artifacts(run_id)}

    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with serving(home, "ui", "--port", port, "--prefect") as printed:
        assert f"127.0.0.1:{port}" in printed and ids[-1] in printed
        address = f"http://127.0.0.1:{port}/get-artifact?path=report.html&run_uuid={ids[0]}"
        with build_opener(ProxyHandler({})).open(address) as page:
            assert b"<html" in page.read()
    with serving(home, "schedule", cohorts, "--cron", "0 2 29 2 *") as printed:
        assert "/deployments/" in printed
