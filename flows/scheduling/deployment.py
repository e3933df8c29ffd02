"""The schedule's deployment on a Prefect server.

A run that is due says only that a pass is wanted. Nothing else of it, or of the deployment, is acted on:
whoever can reach the server can edit both. Prefect's own `Runner` would pass a run's parameters on, and it
gives up after three failed polls.
"""

import socket
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID, uuid4

from prefect import tags
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.objects import FlowRun, State
from prefect.client.schemas.schedules import CronSchedule
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled, Completed, Crashed

from orderlib.flows.execution.terminal import warn
from orderlib.flows.refresh import refresh_cohorts
from orderlib.flows.scheduling.pass_process import Pass
from orderlib.flows.scheduling.timetable import Timetable
from orderlib.flows.servers.recovery import REASON
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace, read_text, write_text

DESCRIPTION = (
    "Served by `mdp-order schedule`. A run starts a pass with the options of that command. "
    "Parameters and job variables that are set here have no effect."
)


class Deployment:
    """Starts a pass for each run that is due, one at a time. Any call may be made again after an outage."""

    def __init__(self, workspace: Workspace, timetable: Timetable, parameters: dict[str, Any]) -> None:
        folder = parameters["folder"]
        label = "".join(letter if letter.isalnum() else "-" for letter in folder.name)
        self.name = f"{label}-{digest(str(folder), _owner(workspace))[:10]}"
        self.timetable = timetable
        self.parameters = refresh_cohorts.serialize_parameters(parameters)
        self.id: UUID | None = None
        self.current: Pass | None = None

    def register(self, client: SyncPrefectClient) -> UUID:
        """Create the deployment if this command has not yet, or if the server has lost it."""
        if self.id:
            with suppress(ObjectNotFound):
                return client.read_deployment(self.id).id
        schedule = CronSchedule(cron=self.timetable.cron, timezone=self.timetable.zone)
        self.id = client.create_deployment(
            client.create_flow(refresh_cohorts),
            self.name,
            schedules=[DeploymentScheduleCreate(schedule=schedule, active=True)],
            description=DESCRIPTION,
            parameter_openapi_schema={"title": "Parameters", "type": "object", "properties": {}},
            enforce_parameter_schema=False,
            paused=False,
        )
        return self.id

    def poll(self, client: SyncPrefectClient) -> None:
        deployment_id = self.register(client)
        self._follow(client, deployment_id)
        # If several runs fell due during an outage or a long pass, only the last is carried out.
        while len(due := self._due(client, deployment_id)) > 1:
            for run in due[:-1]:
                _drop(client, run)
        if due and self.current is None:
            # With this command's tag, the next one can close a pass that a kill left open.
            with tags(*due[0].tags) as all_tags:
                client.update_flow_run(due[0].id, parameters=self.parameters, tags=all_tags)
            self.current = Pass(due[0].id, self.parameters)

    def close(self, client: SyncPrefectClient) -> None:
        """Cancel the pass that is under way, and pause the schedule."""
        if self.current:
            self.current.cancelled = self.current.exit_code is None
            self.current.stop()
        if self.id:
            self._follow(client, self.id)
            client.pause_deployment(self.id)

    def _due(self, client: SyncPrefectClient, deployment_id: UUID) -> list[FlowRun]:
        runs: list[Any] = client.get_scheduled_flow_runs_for_deployments([deployment_id], datetime.now(UTC))
        return [run for run in runs if not (self.current and run.id == self.current.run_id)]

    def _follow(self, client: SyncPrefectClient, deployment_id: UUID) -> None:
        """Stop the pass if it was cancelled in Prefect, and once it has ended, see that its run has too."""
        if (current := self.current) is None:
            return
        ended = current.exit_code is not None
        state = None
        with suppress(ObjectNotFound):
            state = client.read_flow_run(current.run_id).state
        if state is None or state.is_cancelling() or state.is_cancelled():
            current.cancelled = True
        elif not ended:
            return
        current.stop()
        if state and current.exit_code and (current.cancelled or not state.is_final()):
            last: State[Any] = (
                Cancelled(message="The pass was stopped.") if current.cancelled else Crashed(message=REASON)
            )
            client.set_flow_run_state(current.run_id, last, force=True)
            if not (current.cancelled or current.met_outage):
                warn(f"The pass ended early, with code {current.exit_code}. The next one resumes its work.")
        if current.exit_code and current.met_outage and not current.cancelled:
            client.create_flow_run_from_deployment(deployment_id)
        self.current = None


def _drop(client: SyncPrefectClient, run: FlowRun) -> None:
    """Take a run off the queue. One that a person started stays to be seen."""
    with suppress(ObjectNotFound):
        if run.auto_scheduled:
            client.delete_flow_run(run.id)
        else:
            skipped: State[Any] = Completed(name="Skipped", message="A later run makes this pass.")
            client.set_flow_run_state(run.id, skipped, force=True)


def _owner(workspace: Workspace) -> str:
    """Identify this workspace on this machine, so that a copy or a mount elsewhere counts as another."""
    note = workspace.state / "schedule.id"
    if not read_text(note):
        write_text(note, uuid4().hex)
    return f"{read_text(note)} {socket.gethostname()} {workspace.root}"
