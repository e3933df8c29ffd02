"""Reports when a server goes down or comes back, and keeps MLflow running between passes."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack

from orderlib.flows.execution.terminal import tell
from orderlib.flows.servers.launch import Server
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.workspace.folder import Workspace

MLFLOW_SECONDS = 20


class Availability:
    """Prints one line when a server's outage begins, and one when it ends."""

    def __init__(self, server: str) -> None:
        self._server = server
        self._down = False

    def down(self, error: Exception) -> None:
        if not self._down:
            self._down = True
            # Another library's text may hold the password in a server's address.
            cause = f": {error}" if isinstance(error, Failure) else f" ({type(error).__name__})."
            self._tell(f"is down{cause} The schedule keeps trying.")

    def up(self) -> None:
        if self._down:
            self._down = False
            self._tell("is back.")

    def _tell(self, news: str) -> None:
        tell(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {self._server} {news}")


class MlflowKeeper:
    """Keeps the built-in MLflow UI running, and delivers the outbox whenever the store answers."""

    def __init__(self, workspace: Workspace, open_ui: Callable[[Workspace, ExitStack], list[Server]]) -> None:
        self._workspace = workspace
        self._open_ui = open_ui
        self._stack = ExitStack()
        self._servers: list[Server] = []
        self._availability = Availability("MLflow")
        self._told: tuple[str, ...] = ()
        self._due = 0.0

    def open(self) -> None:
        self._stack.close()
        self._servers = self._open_ui(self._workspace, self._stack)

    def close(self) -> None:
        self._stack.close()

    def look(self) -> None:
        if time.monotonic() < self._due:
            return
        from orderlib.tasks.tracking.faults import cause_of
        from orderlib.tasks.tracking.outbox import deliver_backlog
        from orderlib.tasks.tracking.store import Store

        try:
            if os.environ.get("MLFLOW_TRACKING_URI"):
                Store(self._workspace).client.search_experiments(max_results=1)
            self._revive()
            self._availability.up()
            messages = deliver_backlog(self._workspace).messages
        except Exception as error:
            self._availability.down(Failure(f"{cause_of(error)}."))
        else:
            for message in messages:
                if message not in self._told:  # A damaged entry is reported at each look.
                    tell(message)
            self._told = messages
        self._due = time.monotonic() + MLFLOW_SECONDS

    def _revive(self) -> None:
        try:
            for server in self._servers:
                server.check_alive()
        except Failure as failure:
            self._availability.down(failure)
            self.open()
