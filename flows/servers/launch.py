"""Prefect and MLflow servers on loopback, which last as long as a `with` block."""

import http.client
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from orderlib.flows.servers.lifeline import start_child
from orderlib.flows.servers.tokens import HEADER, noted_link
from orderlib.tasks.runtime.environment import LOOPBACK
from orderlib.tasks.runtime.failures import FULL_DISK_ADVICE, Failure
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

#: A first start, with no bytecode and on a busy machine, can take over a minute.
START_SECONDS = 300
STOP_SECONDS = 15
#: SQLite fails in obscure ways on a disk with less room than this.
NEEDED_BYTES = 20_000_000


@dataclass(frozen=True)
class Server:
    name: str
    port: int
    process: subprocess.Popen[bytes]
    log: Path
    token: str = field(repr=False)

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            reason = self.process.stdout.read().decode().strip() if self.process.stdout else ""
            raise Failure(reason or f"The {self.name} server stopped. Its log is {self.log}.")

    def wait_until_healthy(self, path: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._answers(path):
            self.check_alive()
            if time.monotonic() > deadline:
                raise Failure(f"The {self.name} server did not start in time. Its log is {self.log}.")
            time.sleep(0.1)

    def _answers(self, path: str) -> bool:
        connection = http.client.HTTPConnection(LOOPBACK, self.port, timeout=5)
        try:
            connection.request("GET", path, headers={HEADER: self.token})
            return connection.getresponse().status == http.HTTPStatus.OK
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()


@contextmanager
def prefect_server(
    workspace: Workspace, with_ui: bool = False, meanwhile: Callable[[Server], None] | None = None
) -> Iterator[Server]:
    """A Prefect server on the workspace's database. `meanwhile` is called while it starts."""
    database = workspace.prefect_home / "prefect.db"
    # The user's Prefect settings describe some other server.
    environment = {name: value for name, value in os.environ.items() if not _configures_server(name)}
    if login := own_login():
        environment["PREFECT_SERVER_API_AUTH_STRING"] = login
    environment |= {
        "PREFECT_HOME": str(workspace.prefect_home),
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": sqlite_url(database, "sqlite+aiosqlite"),
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_ENABLED": str(with_ui),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(workspace.prefect_home / "ui"),
    }
    kind, port = ("prefect-ui", workspace.port("prefect")) if with_ui else ("prefect", 0)
    check_room(workspace)
    # Prefect also reads .env, prefect.toml and pyproject.toml in its current folder.
    with ExitStack() as stack:
        server = stack.enter_context(
            _server("Prefect", workspace, kind, port, environment, workspace.prefect_home)
        )
        if meanwhile:
            meanwhile(server)
        server.wait_until_healthy("/api/health")
        if with_ui:
            workspace.note_port("prefect", server.port)
            stack.enter_context(noted_link(workspace, "prefect", server.url, server.token))
        yield server


@contextmanager
def mlflow_server(workspace: Workspace, store_uri: str, port: int | None = None) -> Iterator[Server]:
    """The MLflow UI on a store, in one process rather than its default sixteen."""
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": store_uri,  # Not an argument, which other users could read.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    preferred = workspace.port("mlflow") if port is None else port
    with _server("MLflow", workspace, "mlflow", preferred, environment) as server:
        server.wait_until_healthy("/health")
        workspace.note_port("mlflow", server.port)
        with noted_link(workspace, "mlflow", server.url, server.token):
            yield server


def own_login() -> str:
    """The `user:password` that the user wants our Prefect server to ask for as well, if any."""
    return os.environ.get("PREFECT_SERVER_API_AUTH_STRING", "")


def check_room(workspace: Workspace) -> None:
    if shutil.disk_usage(workspace.root).free < NEEDED_BYTES:
        raise Failure(f"The disk that holds {workspace.root} is full. {FULL_DISK_ADVICE}")


def _configures_server(name: str) -> bool:
    return name.startswith(("PREFECT_API_", "PREFECT_UI_", "PREFECT_SERVER_API_", "PREFECT_SERVER_DATABASE_"))


@contextmanager
def _server(
    name: str,
    workspace: Workspace,
    kind: str,
    port: int,
    environment: dict[str, str],
    cwd: Path | None = None,
) -> Iterator[Server]:
    log = workspace.logs / f"{name.lower()}-server.log"
    with log.open("ab") as output:
        process = start_child(
            [str(Path(__file__).with_name("server_process.py")), kind, str(port)],
            stdout=subprocess.PIPE,
            stderr=output,
            env=environment | {"MDP_ORDER_HOME": str(workspace.root)},
            cwd=cwd,
        )
    assert process.stdin and process.stdout
    try:
        taken = process.stdout.readline().decode().split()
        if not taken:
            raise Failure(f"The {name} server did not start. Its log is {log}.")
        yield Server(name, int(taken[0]), process, log, token=taken[1])
    finally:
        process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
        process.kill()
        process.wait()
        process.stdout.close()
