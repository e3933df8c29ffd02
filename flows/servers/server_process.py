"""The program in which a server runs: `python server_process.py prefect|prefect-ui|mlflow PORT`.

It prints the port that it took and its token and, if it cannot start for a known reason, that reason. It
stops when its standard input closes. That happens however the starting command ends, SIGKILL included, so no
server is left behind.
"""

import os
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from importlib.metadata import version

import uvicorn

from orderlib.flows.execution.loading import loading
from orderlib.flows.execution.terminal import tell
from orderlib.flows.servers.guard import Guard
from orderlib.flows.servers.lifeline import take_lifeline
from orderlib.flows.servers.tokens import new_token
from orderlib.tasks.runtime import prefect_internals
from orderlib.tasks.runtime.environment import LOOPBACK
from orderlib.tasks.runtime.failures import EXIT_FAULT, Failure
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

GRACE_SECONDS = 5
LOG_BYTES, LOG_SECONDS = 5_000_000, 600


def take_port(preferred: int) -> socket.socket:
    """A socket on the preferred port or, if another program has that, on a free one."""
    try:
        return socket.create_server((LOOPBACK, preferred))
    except OSError:
        return socket.create_server((LOOPBACK, 0))


def when_input_closes(stop: Callable[[], None]) -> None:
    lifeline = take_lifeline()

    def watch() -> None:
        while lifeline.read(1024):
            pass
        stop()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def bound_log() -> None:
    """Empty the log whenever it has grown too long, since a schedule's servers run for months."""
    while True:
        if os.fstat(2).st_size > LOG_BYTES:
            os.ftruncate(2, 0)
            os.lseek(2, 0, os.SEEK_SET)  # On Windows, an inherited file does not append by itself.
        time.sleep(LOG_SECONDS)


def guarded_application(kind: str, workspace: Workspace, token: str) -> Guard:
    if kind == "mlflow":
        from orderlib.flows.servers.first_visit import with_defaults
        from orderlib.tasks.tracking.mlflow_internals import (
            STAND_INS,
            WITHHELD_ROUTES,
            index_page,
            server_application,
        )

        application = with_defaults(server_application(workspace), index_page())
        return Guard(application, token, WITHHELD_ROUTES, STAND_INS)
    # Here and not in the starting command, which would have to import Prefect's server as well.
    workspace.prepared(
        workspace.prefect_home / "prefect.db",
        version("prefect"),
        lambda copy: prefect_internals.migrate(sqlite_url(copy, "sqlite+aiosqlite")),
    )
    return Guard(prefect_internals.server_application(with_ui=kind == "prefect-ui"), token)


def serve(kind: str, listener: socket.socket, token: str) -> None:
    server: uvicorn.Server | None = None

    def stop() -> None:
        if server and server.started:
            server.should_exit = True
            time.sleep(GRACE_SECONDS)

    when_input_closes(stop)
    with loading():
        application = guarded_application(kind, Workspace.locate(), token)
    config = uvicorn.Config(
        application,
        log_level="error",
        proxy_headers=False,  # Otherwise any caller could name another's connection as its own.
        lifespan="off" if kind == "mlflow" else "on",  # MLflow's only looks after the Assistant and jobs.
    )
    server = uvicorn.Server(config)
    server.run(sockets=[listener])


def main(kind: str, preferred: str) -> None:
    listener, token = take_port(int(preferred)), new_token()
    starter = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="backslashreplace")
    os.dup2(2, 1)  # What the libraries print belongs in the log.
    threading.Thread(target=bound_log, daemon=True).start()
    print(listener.getsockname()[1], token, file=starter, flush=True)
    try:
        serve(kind, listener, token)
    except Exception as error:
        tell(traceback.format_exc())
        if isinstance(error, Failure):
            print(error, file=starter, flush=True)
        os._exit(EXIT_FAULT)
    os._exit(0)  # The database is closed, and unloading the libraries would take another second.


if __name__ == "__main__":
    main(*sys.argv[1:])
