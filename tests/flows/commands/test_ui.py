"""The MLflow UI in a real browser, and the same server in the role of a team's."""

import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from flows_support import (
    OUTPUTS,
    POSIX,
    living,
    mlflow_client,
    mlflow_runs,
    started,
    wait_for,
    write_cohort,
    write_patient,
)

from orderlib.flows.servers.session import variables

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
PATIENCE_MS = 120_000


@pytest.fixture(scope="module")
def ui(new_workspace, tmp_path_factory):
    """A running `mdp-order ui`: its workspace, and the links that it printed."""
    folder = tmp_path_factory.mktemp("ui")
    workspace, log = new_workspace(folder / "workspace"), folder / "log"
    with variables(MDP_ORDER_HOME=workspace.root), started("ui", "--port", 0, log=log) as process:
        wait_for(lambda: "Ctrl-C" in log.read_text() or process.poll() is not None)
        yield workspace, re.findall(r"http://127\.0\.0\.1:\S+", log.read_text())
        children = process.children(recursive=True)
        process.terminate()
        assert process.wait(60) == 0 or not POSIX  # Windows can only kill it, and its servers then follow.
        assert children and (not living(children) if POSIX else wait_for(lambda: not living(children)))


@pytest.fixture
def browse():
    sync_api = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")

    def run(steps):
        """Playwright runs an event loop, which must not be there while a flow runs."""
        with sync_api.sync_playwright() as playwright:
            tab = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()
            tab.set_viewport_size({"width": 2000, "height": 1000})
            tab.set_default_timeout(PATIENCE_MS)
            tab.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
            steps(tab)

    return run


@pytest.mark.posix("< and * in file names")
def test_a_reviewer_gets_from_the_runs_table_to_the_report(browse, ui, mdp_order, tmp_path, monkeypatch):
    workspace, (runs, curves) = ui
    monkeypatch.setenv("MDP_ORDER_HOME", str(workspace.root))
    assert mdp_order("run", write_cohort(tmp_path / "ward <b>*A*")).code == 0

    def steps(tab):
        tab.goto(curves)
        tab.get_by_text("use 2 steps: ward <b>*A* (omega)").wait_for()
        tab.goto("about:blank")
        tab.goto(runs)
        tab.get_by_role("columnheader", name="sufficient_order").first.wait_for()
        tab.get_by_role("link", name="use 2 steps: ward <b>*A*").click()
        link = tab.get_by_role("link", name="Open the report").get_attribute("href")
        tab.goto(runs.partition("#")[0] + link)
        report = tab.frame_locator("iframe[sandbox]")
        assert "Use 2 steps" in report.locator("h1").inner_text()
        assert "ward <b>*A*" in report.locator("body").inner_text()
        assert report.locator("#verdict").locator("svg, img").first.bounding_box()["height"] > 100

    browse(steps)


@pytest.mark.slow
def test_a_new_browser_shows_what_matters_and_finds_its_way_back(
    browse, ui, mdp_order, tmp_path, monkeypatch
):
    workspace, (runs, curves) = ui
    monkeypatch.setenv("MDP_ORDER_HOME", str(workspace.root))
    cohort = write_cohort(tmp_path / "east")
    assert mdp_order("run", cohort).code == 0
    write_patient(cohort, 905)
    assert mdp_order("run", cohort).code == 0
    (tmp_path / "west.csv").touch()
    assert mdp_order("run", tmp_path / "west.csv").code == 2

    def steps(tab):
        tab.set_viewport_size({"width": 1440, "height": 900})
        tab.goto(runs)
        reason = tab.get_by_role("columnheader", name="reason").first
        box = reason.bounding_box()
        assert box["x"] + box["width"] <= 1440
        tab.wait_for_timeout(1000)  # An error would be shown by now, and is gone after a few seconds.
        assert not tab.get_by_text("Refused").count()
        tab.get_by_role("link", name=re.compile(": east")).first.click()
        tab.get_by_role("link", name="Open the report").click(trial=True)
        tab.get_by_role("link", name="Runs", exact=True).last.click()
        reason.wait_for()
        tab.goto("about:blank")
        tab.goto(curves)
        tab.get_by_text(": east (omega)").first.wait_for()
        assert not tab.get_by_text("failed: west").count()

    browse(steps)


def test_a_foreign_page_can_link_to_the_servers_and_do_nothing_else(browse, ui, prefect_api, tmp_path):
    mlflow = ui[1][0].partition("/#")[0]
    (tmp_path / "index.html").write_text(f'<a href="{mlflow}/version">go</a><iframe src="{mlflow}"></iframe>')
    attempts = """async ([mlflow, prefect]) => {
        const outcome = request => request.then(() => "read", () => "refused");
        const socket = new WebSocket(prefect.replace("http", "ws") + "/events/out", "prefect");
        const opened = new Promise((yes, no) => { socket.onopen = yes; socket.onerror = no; });
        return Promise.all([
            outcome(opened),
            outcome(fetch(mlflow + "/api/2.0/mlflow/experiments/get?experiment_id=0")),
            outcome(fetch(prefect + "/admin/version")),
            outcome(fetch(prefect + "/admin/version", {mode: "no-cors"})),
        ]);
    }"""

    def steps(tab):
        tab.goto(f"http://127.0.0.1:{site.server_port}")
        assert tab.evaluate(attempts, [mlflow, prefect_api]) == ["refused"] * 4
        assert not tab.frames[1].url.startswith(mlflow)
        with tab.expect_navigation() as followed:
            tab.get_by_role("link").click()
        assert followed.value.status == 200

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        try:
            browse(steps)
        finally:
            site.shutdown()


def test_a_teams_server_gets_runs_artifacts_and_history(ui, mdp_order, workspace, tmp_path, monkeypatch):
    server = ui[1][0].partition("/#")[0]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "team")
    cohort = write_cohort(tmp_path / "cohort")
    assert mdp_order("run", cohort).code == 0
    write_patient(cohort, 905)
    done = mdp_order("run", cohort, "--out", tmp_path / "out")

    latest = mlflow_runs(workspace, "team")[-1]
    assert latest.data.tags["changes"] == "patients added: 905"
    assert latest.info.artifact_uri.startswith("mlflow-artifacts:")
    assert list(workspace.artifacts.iterdir()) == []
    (tmp_path / "back").mkdir()
    mlflow_client(workspace).download_artifacts(latest.info.run_id, "", tmp_path / "back")
    for name in OUTPUTS:
        assert (tmp_path / "back" / name).read_bytes() == (tmp_path / "out" / name).read_bytes()
    link = f"{server}/#/experiments/{latest.info.experiment_id}/runs/{latest.info.run_id}"
    assert link in done.out and link in mdp_order("ui").out
