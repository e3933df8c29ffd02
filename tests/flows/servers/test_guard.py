"""Who gets into the real Prefect and MLflow servers."""

import os
import socket
from urllib.parse import urlsplit

import httpx
import pytest
from tracking_support import IS_ROOT, NOBODY
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from orderlib.flows.servers.launch import mlflow_server
from orderlib.flows.servers.peers import in_own_process, is_own
from orderlib.tasks.workspace.folder import sqlite_url

CLICK = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document"}
as_root = pytest.mark.skipif(not IS_ROOT, reason="only root can act as another account")
both_ways = pytest.mark.parametrize("owned", [is_own, in_own_process])


@pytest.fixture(scope="module")
def mlflow_ui(new_workspace, tmp_path_factory):
    workspace = new_workspace(tmp_path_factory.mktemp("guard"))
    with mlflow_server(workspace, sqlite_url(workspace.mlflow_database), 0) as server:
        yield server


@pytest.fixture
def mlflow(mlflow_ui):
    return mlflow_ui.url


@pytest.fixture(params=["prefect", "mlflow"])
def url(request):
    """An address that gives the owner something to read."""
    if request.param == "prefect":
        return request.getfixturevalue("prefect_api") + "/admin/version"
    return request.getfixturevalue("mlflow") + "/api/2.0/mlflow/experiments/get?experiment_id=0"


def as_nobody(action):
    """The bytes that `action` returns in a process of another account."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.setuid(NOBODY)
            os.write(writing, action())
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        answer = pipe.read()
    os.waitpid(child, 0)
    return answer


def get(url, header="Accept: */*", from_port=0):
    parts = urlsplit(url)
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        client.bind(("127.0.0.1", from_port))
        client.connect(("127.0.0.1", parts.port))
        lines = [f"GET {parts.path}?{parts.query} HTTP/1.1", "Host: localhost", "Connection: close", header]
        client.sendall("\r\n".join([*lines, "", ""]).encode())
        return client.makefile("rb").read()


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"Host": "localhost:15000", "Origin": "http://localhost:15000", "Sec-Fetch-Site": "same-origin"},
        {"Host": "127.0.0.1:15000", "Sec-Fetch-Site": "none"},
        {"X-Forwarded-For": "192.0.2.1"},
        CLICK,
    ],
)
def test_the_owners_scripts_tunnels_and_links_get_in(url, headers):
    answer = httpx.get(url, headers=headers)
    assert answer.status_code == 200
    assert answer.headers["x-frame-options"] == "SAMEORIGIN"


@pytest.mark.parametrize(
    ("headers", "reason"),
    [
        ({"Host": "rebound.example:5000"}, "only to the names"),
        ({"Host": "localhost.rebound.example"}, "only to the names"),
        ({"Origin": "https://site.example"}, "another site"),
        ({"Host": "localhost:5000", "Origin": "http://localhost:8888"}, "another site"),
        ({"Origin": "null"}, "another site"),
        ({"Sec-Fetch-Site": "same-site", "Sec-Fetch-Mode": "no-cors"}, "another site"),
        (CLICK | {"Sec-Fetch-Dest": "iframe"}, "another site"),
    ],
)
def test_a_foreign_page_is_told_in_one_line_why_not(url, headers, reason):
    answer = httpx.get(url, headers=headers)
    assert answer.status_code == 403 and reason in answer.text and answer.text.count("\n") == 1


def test_a_browser_that_the_system_vouches_for_gets_no_cookie(mlflow_ui):
    answer = httpx.get(mlflow_ui.url, params={"token": mlflow_ui.token}, headers={"Accept": "text/html"})
    assert answer.headers["location"] == "/" and not answer.cookies


def test_a_foreign_form_is_refused(url):
    assert httpx.post(url, headers=CLICK).status_code == 403


@as_root
def test_another_account_is_refused_even_in_the_owners_name(url):
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as owners:
        forwarded = f"X-Forwarded-For: 127.0.0.1:{owners.getsockname()[1]}"
        answer = as_nobody(lambda: get(url, forwarded))
    assert answer.startswith(b"HTTP/1.1 403") and b"only the account that started it" in answer


@as_root
def test_another_account_gains_nothing_from_a_port_that_the_owner_had(url):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    assert get(url, from_port=port).startswith(b"HTTP/1.1 200")
    assert as_nobody(lambda: get(url, from_port=port)).startswith(b"HTTP/1.1 403")


def test_websockets_are_guarded_too(prefect_api):
    events = prefect_api.replace("http", "ws") + "/events/out"
    with connect(events, subprotocols=["prefect"], proxy=None):
        pass
    with pytest.raises(InvalidStatus, match="403"):
        connect(events, subprotocols=["prefect"], proxy=None, origin="http://localhost:8888")


@as_root
def test_another_account_gets_no_websocket(prefect_api):
    upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: "
    answer = as_nobody(lambda: get(prefect_api + "/events/out", upgrade + "A" * 22 + "=="))
    assert answer.startswith(b"HTTP/1.1 403") and b"only the account" in answer


@pytest.mark.parametrize(
    "path",
    [
        "/ajax-api/3.0/mlflow/assistant/config",
        "/ajax-api/3.0/mlflow/%61ssistant/config",
        "/ajax-api/3.0//jobs/search",
        "/ajax-api/2.0/mlflow/gateway-proxy",
        "/ajax-api/2.0/mlflow/gateway-proxy?gateway_path=gateway%2Fa%2Finvocations",
        "/ajax-api/3.0/mlflow/scorer/invoke",
        "/gateway/mlflow/v1/chat/completions",
    ],
)
def test_what_runs_commands_is_not_served(mlflow, path):
    answer = httpx.get(mlflow + path)
    assert answer.status_code == 403 and "does not serve" in answer.text


def test_the_runs_table_is_told_that_the_gateway_is_empty(mlflow):
    address = mlflow + "/ajax-api/2.0/mlflow/gateway-proxy?gateway_path=api%2F2.0%2Fendpoints%2F"
    assert httpx.get(address).json() == {"endpoints": []}
    assert httpx.post(address).status_code == 403


@both_ways
@pytest.mark.parametrize("host", ["127.0.0.1", "::ffff:127.0.0.1"])
def test_a_socket_counts_only_while_it_is_open_and_for_its_own_server(owned, host):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = listener.getsockname()
        try:
            client = socket.create_connection((host, server[1]))
        except OSError:
            pytest.skip("this machine has no IPv6")
        accepted, peer = listener.accept()
        with accepted:
            with client:
                assert owned(peer, server)
                assert not owned(peer, (server[0], server[1] - 1))
            assert not owned(peer, server)  # Linux now lists it as root's.
