"""The MLflow store: the workspace's SQLite file, or whatever `MLFLOW_TRACKING_URI` names."""

import getpass
import json
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import mlflow
import mlflow.db
from mlflow import MlflowClient, entities
from mlflow.exceptions import MlflowException

from orderlib.tasks.tracking import overview
from orderlib.tasks.tracking.runlog import Entry, RunLog
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace, read_text, sqlite_url, write_text

#: Tags that start with "mlflow." stay out of the UI's tables.
TOKEN_TAG = "mlflow.mdp_order.token"
LONGEST_PARAMETER = 6000
LONGEST_TAG = 8000
DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


def tracking_uri(workspace: Workspace) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or sqlite_url(workspace.mlflow_database)


def store_digest(workspace: Workspace) -> str:
    """Names the store without its password. The workspace's own keeps its name when it is moved."""
    return digest(os.environ.get("MLFLOW_TRACKING_URI", "").rstrip("/"))


def cohort_experiment() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "mdp-order"


class Store:
    """Every write here may be repeated, so a delivery that was cut short is simply made again."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.uri = tracking_uri(workspace)
        if os.environ.get("MLFLOW_TRACKING_URI"):
            self.client = MlflowClient(self.uri)
            return
        workspace.prepared(workspace.mlflow_database, mlflow.__version__, _migrate)
        self.client = MlflowClient(self.uri)
        _follow_move(workspace)

    def experiment_id(self, name: str) -> str:
        """The experiment's id. It is created, or taken out of the bin, if need be."""
        experiment = self.client.get_experiment_by_name(name)
        if experiment is None:
            # With no server to place the artifacts, MLflow would put them under the current folder.
            location = self.workspace.artifacts.as_uri() if self.uri.startswith(DATABASES) else None
            try:
                self.client.create_experiment(
                    name, location, {"mlflow.experimentKind": "custom_model_development"}
                )
            except MlflowException:
                if self.client.get_experiment_by_name(name) is None:  # Another run may have been quicker.
                    raise
            return self.experiment_id(name)
        if experiment.lifecycle_stage == entities.LifecycleStage.DELETED:
            self.client.restore_experiment(experiment.experiment_id)
        if name == cohort_experiment() and overview.is_due(experiment.tags.get(overview.TAG)):
            self.client.set_experiment_tag(experiment.experiment_id, overview.TAG, overview.saved_view())
        return experiment.experiment_id

    def latest(self, experiment_id: str, *conditions: str) -> entities.Run | None:
        """The run that started last among those that meet the conditions."""
        runs = self.client.search_runs(
            [experiment_id], " AND ".join(conditions), max_results=1, order_by=["start_time DESC"]
        )
        return runs[0] if runs else None

    def open_run(self, experiment_id: str, token: str, name: str, started: int) -> str:
        """The id of the run with this token, which is created the first time."""
        run = self.latest(experiment_id, f"tags.`{TOKEN_TAG}` = '{token}'")
        if run is None:
            tags = {TOKEN_TAG: token}
            with suppress(KeyError, OSError):  # A container's user may have no name.
                tags["mlflow.user"] = getpass.getuser()
            run = self.client.create_run(experiment_id, started, tags, name[:250])
        return run.info.run_id

    def write(self, experiment_id: str, run_id: str, token: str, entry: Entry, files: Path | None) -> None:
        """Log an entry and its children. The run is closed last, so a finished run is a whole one."""
        self._log(run_id, entry.log, entry.ended or entry.started)
        for number, child in enumerate(entry.log.children):
            child_token = f"{token}-{number}"
            child_id = self.open_run(experiment_id, child_token, child.name, entry.started)
            child = child.model_copy(update={"tags": child.tags | {"mlflow.parentRunId": run_id}})
            self.write(experiment_id, child_id, child_token, entry.model_copy(update={"log": child}), None)
        if files and files.is_dir():
            self.client.log_artifacts(run_id, str(files))
        if entry.status != "RUNNING":
            self.client.set_terminated(run_id, entry.status, entry.ended)

    def _log(self, run_id: str, log: RunLog, time: int) -> None:
        tags = log.tags | {"mlflow.runName": log.name[:250], "mlflow.note.content": log.description}
        self.client.log_batch(
            run_id,
            metrics=[entities.Metric(point.key, point.value, time, point.step) for point in log.metrics],
            params=[entities.Param(key, text[:LONGEST_PARAMETER]) for key, text in log.parameters.items()],
            tags=[entities.RunTag(key, text[:LONGEST_TAG]) for key, text in tags.items() if text],
            synchronous=True,
        )
        if log.dataset:
            source = json.dumps({"uri": log.dataset.path})
            dataset = entities.Dataset(log.dataset.name[:250], log.dataset.digest[:32], "local", source)
            self.client.log_inputs(run_id, [entities.DatasetInput(dataset)])


def _migrate(database: Path) -> None:
    mlflow.db.commands.main(["upgrade", sqlite_url(database)], standalone_mode=False)
    MlflowClient(sqlite_url(database)).search_experiments(max_results=1)


def _follow_move(workspace: Workspace) -> None:
    """Point a moved or copied workspace at its own artifacts, for which MLflow has no call."""
    note = workspace.state / "artifacts.uri"
    old, new = read_text(note), workspace.artifacts.as_uri()
    if old == new:
        return
    if old:
        with closing(sqlite3.connect(workspace.mlflow_database, timeout=60)) as database, database:
            for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                database.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE instr({column} || '/', :old || '/') = 1",
                    {"old": old, "new": new},
                )
    write_text(note, new)
