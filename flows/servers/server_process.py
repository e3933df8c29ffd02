"""The program in which a server runs: `python server_process.py prefect|prefect-ui|mlflow PORT [OPTION...]`.

It prints the port that it took, and stops when its standard input closes. That happens however the starting
command ends, SIGKILL included, so no server is left behind.
"""

import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from orderlib.flows.execution.loading import loading

HOST = "127.0.0.1"
GRACE_SECONDS = 5


def take_port(preferred: int) -> socket.socket:
    """A socket on the preferred port or, if another program has that, on a free one."""
    try:
        return socket.create_server((HOST, preferred))
    except OSError:
        return socket.create_server((HOST, 0))


def when_input_closes(stop: Callable[[], None]) -> None:
    def watch() -> None:
        # Not sys.stdin: a thread that blocks in it would hold its lock while the interpreter exits.
        while os.read(0, 1024):
            pass
        stop()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def serve_prefect(listener: socket.socket, with_ui: bool) -> None:
    """With the UI come the scheduler and Prefect's other services."""
    import uvicorn

    def application() -> object:
        with loading():
            from prefect.server.api.server import create_app

            return create_app(ephemeral=not with_ui, final=True)

    server = uvicorn.Server(uvicorn.Config(application, factory=True, log_level="error"))

    def stop() -> None:
        if server.started:
            server.should_exit = True
            time.sleep(GRACE_SECONDS)

    when_input_closes(stop)
    server.run(sockets=[listener])
    os._exit(0)  # The database is closed, and unloading Prefect would take another second.


def serve_mlflow(port: int, options: list[str]) -> None:
    def stop() -> None:
        children = psutil.Process().children(recursive=True)
        for end in (psutil.Process.terminate, psutil.Process.kill):
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    end(child)
            _, children = psutil.wait_procs(children, timeout=GRACE_SECONDS)

    when_input_closes(stop)
    from mlflow.cli import cli

    cli(["server", "--host", HOST, "--port", str(port), "--workers", "1", *options])


def main(kind: str, preferred: str, *options: str) -> None:
    listener = take_port(int(preferred))
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(2, 1)  # Nobody reads the pipe from here on.
    if kind == "mlflow":
        listener.close()
        serve_mlflow(port, list(options))
    else:
        serve_prefect(listener, with_ui=kind == "prefect-ui")


if __name__ == "__main__":
    main(*sys.argv[1:])
