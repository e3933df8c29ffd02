"""Real servers where the system cannot say who connects, as under WSL, so that only the token lets one in."""

import re
import shutil
import sys
from contextlib import contextmanager

import httpx
import pytest
from flows_support import mlflow_runs, prefect_run, started, wait_for, write_cohort
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from orderlib.flows.servers.launch import mlflow_server, prefect_server
from orderlib.flows.servers.session import variables
from orderlib.flows.servers.tokens import HEADER, new_token, noted_link, with_token
from orderlib.tasks.runtime.redaction import scrub
from orderlib.tasks.workspace.folder import sqlite_url

BROWSER = {"Accept": "text/html"}
#: Python runs this file first in each process that is started.
EMPTY_TABLE = """
import pathlib
from orderlib.flows.servers import peers
peers.TABLES = pathlib.Path(__file__).parent
"""


@contextmanager
def wsl(folder):
    """WSL 1 has the kernel's table of connections, and nothing in it."""
    (folder / "tcp").touch()
    (folder / "sitecustomize.py").write_text(EMPTY_TABLE)
    with variables(PYTHONPATH=folder):
        yield


@pytest.fixture(scope="module")
def home(new_workspace, tmp_path_factory):
    return new_workspace(tmp_path_factory.mktemp("tokens"))


@pytest.fixture(scope="module")
def mlflow(home, tmp_path_factory):
    with (
        wsl(tmp_path_factory.mktemp("wsl")),
        mlflow_server(home, sqlite_url(home.mlflow_database), 0) as server,
    ):
        yield server


@pytest.mark.parametrize("token", ["", "é", new_token()], ids=["empty", "not ASCII", "of another server"])
def test_without_the_token_one_is_told_where_it_is(mlflow, token):
    answer = httpx.get(mlflow.url, params={"token": token}, headers=BROWSER)
    assert answer.status_code == 403 and "state/mlflow.link" in answer.text and not answer.cookies


def test_a_script_gives_the_token_in_the_address_or_in_a_header(mlflow, home):
    assert httpx.get((home.state / "mlflow.link").read_text().strip()).status_code == 200
    assert httpx.get(f"{mlflow.url}/version", headers={HEADER: mlflow.token}).status_code == 200


def test_a_browser_trades_the_token_for_a_cookie(mlflow):
    with httpx.Client(headers=BROWSER) as browser:
        answer = browser.get(f"{mlflow.url}//version?a=b&token={mlflow.token}")
        assert (answer.status_code, answer.headers["location"]) == (303, "/version?a=b")
        assert "HttpOnly" in answer.headers["set-cookie"]
        assert browser.get(f"{mlflow.url}/version").status_code == 200


@pytest.mark.parametrize(
    "headers",
    [{"Host": "rebound.example"}, {"Origin": "http://127.0.0.1:8888"}, {"Sec-Fetch-Site": "same-site"}],
)
def test_the_cookie_is_of_no_use_to_a_foreign_page(mlflow, headers):
    cookie = {"Cookie": f"mdp-order-{mlflow.port}={mlflow.token}"}
    assert httpx.get(mlflow.url, headers=cookie).status_code == 200
    assert httpx.get(mlflow.url, headers=cookie | headers).status_code == 403


def test_only_a_terminal_is_shown_the_token_and_only_of_a_running_server(workspace, monkeypatch):
    url, token = "http://127.0.0.1:5000", new_token()
    link = f"{url}/#/runs?view=1"
    with noted_link(workspace, "mlflow", url, token):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: False)
        assert with_token(link) == link
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        assert with_token(link) == f"{url}/?token={token}#/runs?view=1"
        assert token not in scrub(with_token(link))
        assert with_token("https://team.example/#/runs") == "https://team.example/#/runs"
    assert with_token(link) == link


@pytest.mark.slow
def test_chromium_follows_the_link_to_its_page_and_keeps_getting_in(mlflow):
    sync_api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    with sync_api.sync_playwright() as playwright:
        tab = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        ).new_page()
        tab.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
        tab.goto(f"{mlflow.url}/?token={mlflow.token}#/experiments/0/runs?workflowType=machine_learning")
        tab.get_by_text("Default").first.wait_for(timeout=120_000)
        assert tab.url.startswith(f"{mlflow.url}/#/experiments/0/runs")


@pytest.mark.slow
@pytest.mark.posix("SIGTERM")
@pytest.mark.parametrize("command", [pytest.param("run", marks=pytest.mark.promise), "schedule"])
def test_our_own_clients_get_in_and_store_no_token(command, workspace, tmp_path):
    from prefect import settings

    cohort, log = write_cohort(tmp_path / "drop" / "cohort"), tmp_path / "log"
    arguments = {
        "run": [cohort, "--dask", "local"],
        "schedule": [cohort.parent, "--cron", "* * * * * */15", "--settle", 0],
    }
    with wsl(tmp_path):
        with started(command, *arguments[command], log=log, own_server=True) as process:
            wait_for(lambda: process.poll() is not None or "unchanged" in log.read_text())
            if command == "schedule":
                (server,) = (each for each in process.children() if "prefect-ui" in each.cmdline())
                server.kill()  # The next one has another token.
                wait_for(lambda: "unchanged" in log.read_text().partition("Prefect is back")[2])
                process.terminate()
            assert process.wait(120) == 0, log.read_text()
        with prefect_server(workspace) as server:
            headers, events = {HEADER: server.token}, f"ws://127.0.0.1:{server.port}/api/events/out"
            with pytest.raises(InvalidStatus, match="403"):
                connect(events, subprotocols=["prefect"], proxy=None)
            api = {
                settings.PREFECT_API_URL: f"{server.url}/api",
                settings.PREFECT_CLIENT_CUSTOM_HEADERS: headers,
            }
            with settings.temporary_settings(api):
                run, tasks = prefect_run(mlflow_runs(workspace)[0])
            assert httpx.post(f"{server.url}/api/logs/filter", headers=headers).json()
    # Task runs are reported over a websocket.
    assert run.state.is_completed() and tasks and all(task.state.is_completed() for task in tasks)
    written = [log, *filter(lambda path: path.is_file(), workspace.root.rglob("*"))]
    assert [file for file in written if re.search(rb"mdpo_[0-9a-f]{32}", file.read_bytes())] == []
