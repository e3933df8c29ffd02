"""Delivers runs to MLflow through a folder in the workspace, the outbox.

A run's folder is made when it starts and removed once MLflow holds all of it. Whatever a kill or an outage
leaves there, a later run delivers.
"""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from orderlib.tasks.tracking.artifacts import NAME_A_ROOT
from orderlib.tasks.tracking.faults import SetUpFault
from orderlib.tasks.tracking.history import with_history
from orderlib.tasks.tracking.links import REPORT, REPORT_TAG, RunLinks, run_links
from orderlib.tasks.tracking.runlog import Entry, RunLog, Status, markdown_text
from orderlib.tasks.tracking.store import Store, is_deleted, store_digest
from orderlib.tasks.workspace.claims import abandoned, discard
from orderlib.tasks.workspace.folder import Workspace, write_text

KILLED = "The process ended before this run did. The same command resumes from its finished fits."
DELETED = "This run was deleted in MLflow while it was under way, so its result is not logged."
HIDDEN = f"This run's files go to your workspace, where no colleague can open them. {NAME_A_ROOT}."


@dataclass(frozen=True)
class Receipt:
    """The links to a delivered run, and any warnings from its delivery."""

    links: RunLinks
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parcel:
    """One run's folder in the outbox."""

    workspace: Workspace
    folder: Path

    @property
    def files(self) -> Path:
        """The folder whose contents become the run's artifacts."""
        return self.folder / "files"

    @property
    def entry_file(self) -> Path:
        return self.folder / "entry.json"

    def read(self) -> Entry:
        return Entry.model_validate_json(self.entry_file.read_bytes())

    def write(self, entry: Entry) -> None:
        write_text(self.entry_file, entry.model_dump_json(indent=1))

    def update(self, log: RunLog, status: Status) -> None:
        entry = self.read()
        changes = {"log": entry.log.updated(log), "status": status}
        self.write(entry.model_copy(update=changes | {"ended": None if status == "RUNNING" else now()}))

    def give_up(self, status: Status, reason: str) -> None:
        """End a run that has no result."""
        log = self.read().log
        tags = {"reason": _without_path(reason, log.tags.get("mlflow.source.name", ""))}
        name = f"{status.lower()}: {log.name}"
        self.update(RunLog(name=name, description=markdown_text(reason), tags=tags), status)

    def deliver(self) -> Receipt:
        """Bring the MLflow run up to date, and remove the folder if the run has ended."""
        entry = self.read()
        store = Store(self.workspace)
        run = store.open_run(entry.experiment, self.folder.name, entry.log.name, entry.started)
        if entry.store is None:
            self.write(entry.model_copy(update={"store": store_digest(self.workspace)}))
        report = entry.log.tags.get(REPORT_TAG, REPORT)
        links = run_links(self.workspace, run.experiment_id, run.run_id, report)
        if is_deleted(run):
            if entry.status != "RUNNING":
                discard(self.folder)
            return Receipt(links, (DELETED,))
        if entry.status in ("RUNNING", "FINISHED"):
            store.check_served(run, entry)
        warnings: tuple[str, ...] = ()
        if entry.status == "FINISHED":
            entry, warnings = with_history(store, run.experiment_id, entry, self.files)
        elif entry.status == "RUNNING" and store.hides_artifacts(run):
            warnings = (HIDDEN,)
        if entry.status == "FINISHED" and (self.files / report).exists():
            entry = _with_report_link(entry, links)
        files = self.files if entry.status == "FINISHED" else None
        store.write(run, self.folder.name, entry, files)
        if entry.status != "RUNNING":
            discard(self.folder)
        return Receipt(links, warnings)


@dataclass(frozen=True)
class Backlog:
    """What became of the runs that earlier commands left in the outbox."""

    messages: tuple[str, ...]
    waiting: int


def deliver_backlog(workspace: Workspace) -> Backlog:
    """Log the results that MLflow missed, and close the runs of dead processes.

    A run that is open in some other store waits for that store. One that never reached any goes to this one.
    """
    messages: list[str] = []
    waiting = 0
    reachable = True
    for folder in abandoned(workspace.outbox):
        parcel = Parcel(workspace, folder)
        try:
            entry = parcel.read()
        except FileNotFoundError:
            discard(folder)
            continue
        except ValidationError:
            messages.append(f"{parcel.entry_file} is damaged or from a later version, and was left alone.")
            continue
        if entry.store not in (None, store_digest(workspace)):
            continue
        if not reachable:
            waiting += 1
            continue
        try:
            if entry.status == "RUNNING":
                parcel.give_up("KILLED", KILLED)
            name = parcel.read().log.name
            warnings = parcel.deliver().warnings
            if DELETED in warnings:
                messages.append(f"Dropped an earlier run ({name}), which was deleted in MLflow.")
            else:
                messages += [f"Logged an earlier run ({name}).", *(f"Warning: {text}" for text in warnings)]
        except Exception as error:
            if isinstance(error, SetUpFault) and str(error) not in messages:
                messages.append(str(error))
            waiting += 1
            reachable = _answers(workspace, entry.experiment)
    return Backlog(tuple(messages), waiting)


def now() -> int:
    return time.time_ns() // 1_000_000


def _without_path(reason: str, cohort: str) -> str:
    """The reason without the cohort's path at its start, which would fill a cell of the runs table."""
    if not cohort or not reason.startswith(cohort):
        return reason
    rest = reason.removeprefix(cohort)
    if rest.startswith((os.sep, ": ")):
        return rest[1:].lstrip()
    return Path(cohort).name + rest


def _with_report_link(entry: Entry, links: RunLinks) -> Entry:
    """Put the report's link first, as the UI fades a long description. It works on any host and port."""
    description = f"[Open the report](#{links.report.partition('#')[2]}) · {entry.log.description}"
    return entry.model_copy(update={"log": entry.log.model_copy(update={"description": description})})


def _answers(workspace: Workspace, experiment: str) -> bool:
    """Check that the store answers, to tell an outage from the refusal of a single run."""
    try:
        Store(workspace).experiment(experiment)
    except Exception:
        return False
    return True
