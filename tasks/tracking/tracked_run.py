"""The MLflow run of a flow: opened at its start, and closed however it ends."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from prefect import get_run_logger
from prefect.artifacts import create_link_artifact
from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from orderlib.tasks.runtime.failures import as_failure, is_full_disk
from orderlib.tasks.runtime.redaction import without_password
from orderlib.tasks.runtime.stage import Outage, stage
from orderlib.tasks.saving import save
from orderlib.tasks.tracking.faults import SetUpFault, cause_of
from orderlib.tasks.tracking.outbox import Parcel, Receipt, deliver_backlog, now
from orderlib.tasks.tracking.runlog import Entry, RunLog
from orderlib.tasks.tracking.store import tracking_uri
from orderlib.tasks.workspace.claims import claim, discard
from orderlib.tasks.workspace.folder import Workspace

RETRY_DELAYS = (2, 5, 10)


class TrackedRun:
    """A run that is under way. Put its artifacts in `files`, then call `finish`."""

    def __init__(self, parcel: Parcel, tell: Callable[[str], None]) -> None:
        self._parcel = parcel
        self._tell = tell
        self._linked = False

    @property
    def files(self) -> Path:
        self._parcel.files.mkdir(exist_ok=True)
        return self._parcel.files

    def note(self, log: RunLog) -> None:
        """Add what is known so far, so that a run which fails has it too."""
        self._parcel.update(log, "RUNNING")

    def finish(self, log: RunLog, out: Path | None) -> Receipt | Outage:
        """Copy the files to `out`, and log the result. If MLflow stays down, the next run logs it."""
        if out:
            save(self.files, out)
        self._parcel.update(log, "FINISHED")
        self._catch_up()  # Earlier runs go first, since this one names the one before it.
        try:
            receipt = log_run(self._parcel)
        except Outage as outage:
            return Outage(f"{outage} The results are in {self.files}, and the next run logs them.")
        self._link(receipt)
        for warning in receipt.warnings:
            get_run_logger().warning("%s", warning)
        return receipt

    def open(self) -> None:
        try:
            receipt = _deliver(self._parcel)
        except SetUpFault:
            discard(self._parcel.folder)
            raise
        except Outage as outage:
            get_run_logger().warning("%s", outage)
            self._tell(f"Warning: {outage} Going on, and trying again at the end.")
        else:
            self._link(receipt)
            for warning in receipt.warnings:
                self._tell(f"Warning: {warning}")
            self._catch_up()

    def abort(self, error: BaseException) -> None:
        """Record a failure, unless the result is in already. What cannot be done now, the next run does."""
        with suppress(Exception):
            if self._parcel.read().status != "RUNNING":
                return
            if isinstance(error, Exception):
                self._parcel.give_up("FAILED", str(as_failure(error)))
            else:
                self._parcel.give_up("KILLED", "Stopped by Ctrl-C or a signal.")
            self._parcel.deliver()

    def _catch_up(self) -> None:
        for message in deliver_backlog(self._parcel.workspace).messages:
            get_run_logger().info("%s", message)
            self._tell(message)

    def _link(self, receipt: Receipt) -> None:
        if not self._linked:
            get_run_logger().info("MLflow run: %s", receipt.links.page)
            create_link_artifact(receipt.links.page, "MLflow run", description="This run in MLflow")
            self._linked = True


@contextmanager
def tracked_run(
    workspace: Workspace, experiment: str, log: RunLog, tell: Callable[[str], None]
) -> Iterator[TrackedRun]:
    """Open an MLflow run for the current flow run, each with a link to the other.

    An error in the block closes it as failed, with the reason. `tell` receives messages for the user.
    """
    ui = without_password(get_current_settings().ui_url or "")
    links = {"prefect_run": f"{ui}/runs/flow-run/{flow_run.id}"}
    with claim(workspace.outbox) as folder:
        parcel = Parcel(workspace, folder)
        opening = log.model_copy(update={"tags": log.tags | links})
        parcel.write(Entry(experiment=experiment, log=opening, started=now()))
        run = TrackedRun(parcel, tell)
        try:
            run.open()
            yield run
        except BaseException as error:
            run.abort(error)
            raise


@stage("log", retry_delays=RETRY_DELAYS)
def log_run(parcel: Parcel) -> Receipt:
    try:
        return _deliver(parcel)
    except SetUpFault as fault:  # The work is done by now, and can wait until that is mended.
        raise Outage(str(fault)) from None


def _deliver(parcel: Parcel) -> Receipt:
    try:
        return parcel.deliver()
    except SetUpFault:
        raise
    except Exception as error:
        if is_full_disk(error) and not os.environ.get("MLFLOW_TRACKING_URI"):
            raise
        store = without_password(tracking_uri(parcel.workspace))
        raise Outage(f"MLflow at {store} did not take the run ({cause_of(error)}).") from None
