"""Closing the Prefect runs of a command that was killed.

Each command tags its flow runs with the name of a folder that it claims. The tag is there from a run's first
moment, so no kill comes too early to be traced, and the runs of a living command are never touched.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

from prefect import get_client, tags
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter
from prefect.client.schemas.objects import FlowRun, TaskRun
from prefect.states import Crashed

from orderlib.tasks.runtime.prefect_internals import flush
from orderlib.tasks.workspace.claims import abandoned, claim, discard
from orderlib.tasks.workspace.folder import Workspace

OPEN = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
REASON = "The process ended before this run did. The next run resumes from its finished fits."
#: A claim with no runs on this server may have them on another, and waits this long for it.
KEEP_SECONDS = 30 * 24 * 3600


@contextmanager
def watched(workspace: Workspace) -> Iterator[None]:
    """Close the runs of dead commands, and see to it that runs started in the block get closed too."""
    claims = workspace.state / "commands"
    for folder in abandoned(claims):
        if close_runs(_tag(folder.name)) or time.time() - folder.stat().st_mtime > KEEP_SECONDS:
            discard(folder)
    with claim(claims) as folder, tags(_tag(folder.name)):
        try:
            yield
        finally:
            with suppress(Exception):  # If the server is gone, the claim stays for the next command.
                close_runs(_tag(folder.name), patience=5)
                discard(folder)


def close_runs(tag: str, patience: float = 0) -> bool:
    """Mark whatever is open under a tag as crashed, and say whether this server knows the tag at all.

    Task runs are recorded in the background, so they get `patience` seconds to close by themselves.
    """
    flush()
    tagged = {"tags": {"all_": [tag]}}
    with get_client(sync_client=True) as client:
        if not client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(tagged), limit=1):
            return False
        deadline = time.monotonic() + patience
        while _open_tasks(client, tag) and time.monotonic() < deadline:
            time.sleep(0.1)
        closed: set[UUID] = set()
        while runs := [run for run in _open_runs(client, tag) if run.id not in closed]:
            for run in runs:
                set_state = (
                    client.set_task_run_state if isinstance(run, TaskRun) else client.set_flow_run_state
                )
                set_state(run.id, Crashed(message=REASON), force=True)
                closed.add(run.id)
    return True


def _tag(name: str) -> str:
    return f"command-{name}"


def _open_runs(client: SyncPrefectClient, tag: str) -> list[FlowRun | TaskRun]:
    flows = FlowRunFilter.model_validate({"tags": {"all_": [tag]}, "state": OPEN})
    return [*_open_tasks(client, tag), *client.read_flow_runs(flow_run_filter=flows)]


def _open_tasks(client: SyncPrefectClient, tag: str) -> list[TaskRun]:
    return client.read_task_runs(
        flow_run_filter=FlowRunFilter.model_validate({"tags": {"all_": [tag]}}),
        task_run_filter=TaskRunFilter.model_validate({"state": OPEN}),
    )
