"""Runs a scheduled pass in its own process, so that its memory use and crashes do not affect the schedule.

The command, the environment and the parameters all come from the schedule's own process. The pass ends when
its standard input closes, so it does not go on alone if the schedule is killed. A byte after the parameters
asks it to close its runs and end.
"""

import json
import logging
import os
import subprocess
import sys
import threading
from contextlib import chdir, closing, suppress
from typing import Any
from uuid import UUID

from orderlib.flows.execution.loading import loading
from orderlib.flows.execution.terminal import tell
from orderlib.flows.servers.lifeline import start_child, take_lifeline, terminate_self
from orderlib.tasks.runtime.failures import EXIT_FAULT, Failure, as_failure
from orderlib.tasks.runtime.prefect_internals import own_result, run_as
from orderlib.tasks.workspace.folder import Workspace

STOP_SECONDS = 20


class Pass:
    """The process that carries out one flow run of the deployment."""

    def __init__(self, run_id: UUID, parameters: dict[str, Any]) -> None:
        from prefect.settings import get_current_settings

        settings = get_current_settings().to_environment_variables(exclude_unset=True)
        settings.pop("PREFECT_CLIENT_MAX_RETRIES", None)  # A pass retries more than a poll.
        self.run_id = run_id
        self.cancelled = False
        self.met_outage = False
        self._process = start_child(
            ["-m", __name__, str(run_id)],
            bufsize=0,
            env={"PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL"} | settings | dict(os.environ),
        )
        self._send(json.dumps(parameters).encode() + b"\n")

    def _send(self, message: bytes) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # It has ended, or was stopped before.
            self._process.stdin.write(message)

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def stop(self) -> None:
        """End the process, after giving it time to close its runs. It may have ended already."""
        assert self._process.stdin
        with closing(self._process.stdin):
            self._send(b".")
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(STOP_SECONDS)
            self._process.kill()
            self._process.wait()


def carry_out(run_id: UUID, parameters: dict[str, Any]) -> int:
    home = Workspace.open().prefect_home
    with chdir(home), loading():  # Prefect's settings are the schedule's, whatever a .env says by now.
        import httpx
        from prefect import get_client
        from prefect.exceptions import PrefectSignal

        from orderlib.flows.refresh import refresh_cohorts

    # Left to itself, Prefect would store a failure wherever the server's configuration says.
    flow = refresh_cohorts.with_options(result_storage=home / "storage")
    try:
        with get_client(sync_client=True) as client:
            run = client.read_flow_run(run_id)
        state = run_as(flow, run, parameters)
    except (httpx.HTTPError, PrefectSignal):  # An outage, which the schedule reports, or a cancellation.
        return EXIT_FAULT
    except Exception as error:
        tell(f"Error: {as_failure(error)}")
        return EXIT_FAULT
    if isinstance(failure := own_result(state), Failure):
        tell(f"Error: {failure}")
    return 0 if state.is_completed() else EXIT_FAULT


def main(run_id: str) -> int:
    lifeline = take_lifeline()
    line = lifeline.readline()
    if not line:
        return EXIT_FAULT

    def end_with_schedule() -> None:
        while lifeline.read(1):
            terminate_self()
        os._exit(EXIT_FAULT)

    threading.Thread(target=end_with_schedule, daemon=True).start()
    logging.raiseExceptions = False  # In an outage, Prefect would report each log line that it cannot send.
    return carry_out(UUID(run_id), json.loads(line))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
