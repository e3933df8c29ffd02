"""Deleting old runs from Prefect, which keeps them for ever. The results are in MLflow, and stay there."""

import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound

from orderlib.tasks.runtime.prefect_internals import stored_errors
from orderlib.tasks.workspace.folder import Workspace

KEEP_DAYS = 90
KEEP_RUNS = 1000
#: The most that one call deletes by each rule, so that years of runs do not hold up a command.
BATCH = 50
ENDED = {"type": {"any_": ["COMPLETED", "FAILED", "CANCELLED", "CRASHED"]}}


def forget_old_runs(workspace: Workspace, deployment_id: UUID | None) -> None:
    """Delete the runs that are too old or too many, with their subflows, task runs, logs and artifacts.

    Give `None` for the deployment only on the workspace's own server: it stands for all of that server's
    runs. Events have no call that deletes them; the server drops them after a week.
    """
    ours: dict[str, Any] = {"parent_task_run_id": {"is_null_": True}}
    if deployment_id:
        ours["deployment_id"] = {"any_": [deployment_id]}
    old = {"expected_start_time": {"before_": datetime.now(UTC) - timedelta(days=KEEP_DAYS)}}
    with get_client(sync_client=True) as client:
        _delete(client, _runs(client, ours | old))
        _delete(client, _runs(client, ours | {"state": ENDED}, skip=KEEP_RUNS))
    for file in stored_errors(workspace.prefect_home):  # Nothing here reads them.
        with suppress(OSError):
            if file.stat().st_mtime < time.time() - 24 * 3600:
                file.unlink()


def _runs(client: SyncPrefectClient, conditions: dict[str, Any], skip: int = 0) -> list[UUID]:
    runs = client.read_flow_runs(
        flow_run_filter=FlowRunFilter.model_validate(conditions),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
        limit=BATCH,
        offset=skip,
    )
    return [run.id for run in runs]


def _delete(client: SyncPrefectClient, runs: list[UUID]) -> None:
    """Task runs and logs go with their flow run. Subflows and artifacts do not, so they go first."""
    if not runs:
        return
    while subflows := _runs(client, {"parent_flow_run_id": {"any_": runs}}):
        _delete(client, subflows)
    made = ArtifactFilter.model_validate({"flow_run_id": {"any_": runs}})
    for artifact in client.read_artifacts(artifact_filter=made):
        with suppress(ObjectNotFound):
            client.delete_artifact(artifact.id)
    for run in runs:
        with suppress(ObjectNotFound):  # Another command may have been quicker.
            client.delete_flow_run(run)
