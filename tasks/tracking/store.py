"""The MLflow store: the workspace's SQLite file, or whatever `MLFLOW_TRACKING_URI` names."""

import getpass
import json
import os
from contextlib import suppress
from pathlib import Path

import mlflow
from mlflow import MlflowClient, entities
from mlflow.exceptions import MlflowException

from orderlib.tasks.tracking import artifacts, overview
from orderlib.tasks.tracking.faults import SetUpFault, cause_of
from orderlib.tasks.tracking.links import team_ui
from orderlib.tasks.tracking.mlflow_internals import EXPERIMENT_KIND, SCHEMES, Database, migrate
from orderlib.tasks.tracking.runlog import Entry, RunLog
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

#: Tags that start with "mlflow." stay out of the UI's tables.
TOKEN_TAG = "mlflow.mdp_order.token"
LONGEST_PARAMETER = 6000
LONGEST_TAG = 8000
LONGEST_NAME = 200
#: How many of the experiments in the bin are searched for a run that waits in the outbox.
LATELY_DELETED = 50


def tracking_uri(workspace: Workspace) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or sqlite_url(workspace.mlflow_database)


def store_digest(workspace: Workspace) -> str:
    """Names the store without its password. The workspace's own keeps its name when it is moved."""
    return digest(os.environ.get("MLFLOW_TRACKING_URI", "").rstrip("/"))


def cohort_experiment() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "mdp-order"


def is_deleted(entity: entities.Experiment | entities.RunInfo) -> bool:
    return entity.lifecycle_stage == entities.LifecycleStage.DELETED


class Store:
    """The MLflow store. Every write can be repeated safely, so an interrupted delivery is just redone.

    Nothing is ever taken out of MLflow's bin.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        uri = tracking_uri(workspace)
        self._is_own = not os.environ.get("MLFLOW_TRACKING_URI")
        self._database = Database(uri) if uri.startswith(SCHEMES) else None
        self.uri = self._database.uri if self._database else uri
        if self._database and self._is_own:
            workspace.prepared(workspace.mlflow_database, mlflow.__version__, migrate)
            artifacts.follow_move(workspace, self._database)
        elif self._database:
            self._database.check_schema(workspace)
        self.client = MlflowClient(self.uri)

    def experiment_id(self, name: str) -> str:
        """The id of the experiment to show. It is created if there never was one, and may be in the bin."""
        return self._with_overview(self.experiment(name) or self._create(name), name).experiment_id

    def experiment(self, name: str) -> entities.Experiment | None:
        """The experiment of this name or, if that is in the bin or purged from it, its successor.

        That is the first successor which is not in the bin, or else the last.
        """
        found = self.client.get_experiment_by_name(name)
        if found and not is_deleted(found):
            return found
        # A filter could not hold every name, and `mlflow gc` may have purged any link of the chain.
        later = self.client.search_experiments(
            entities.ViewType.ALL, filter_string="name LIKE '% (after %)'", order_by=["creation_time"]
        )
        for successor in later:
            if successor.name.rpartition(" (after ")[0] == name[:LONGEST_NAME]:
                found = successor
                if not is_deleted(found):
                    break
        return found

    def experiment_for_run(self, name: str) -> str:
        """The id of an experiment that can take a new run of this user's, with its files."""
        experiment = self.experiment(name)
        if experiment is None:
            experiment = self._create(name)
        elif is_deleted(experiment) and self._database:
            aside = f"{name[:LONGEST_NAME]} (deleted, {experiment.experiment_id})"
            self._database.rename_deleted(experiment.experiment_id, aside)
            experiment = self._create(name, like=experiment)
        elif is_deleted(experiment):  # It holds on to its name, and a server has no call to take that away.
            experiment = self._create(_successor(name, experiment))
        if not self._is_own:
            self._reach_artifacts(experiment)
        return self._with_overview(experiment, name).experiment_id

    def _create(self, name: str, like: entities.Experiment | None = None) -> entities.Experiment:
        location = None
        if self._is_own:  # With no server to place the artifacts, MLflow would use the current folder.
            location = self.workspace.artifacts_uri
        elif like and not artifacts.named_root():
            location = like.artifact_location
        elif self._database:
            location = artifacts.new_location(self.workspace, self._database)
        try:
            return self.client.get_experiment(self.client.create_experiment(name, location, EXPERIMENT_KIND))
        except MlflowException:
            if experiment := self.client.get_experiment_by_name(name):  # Another run was quicker.
                return experiment
            raise

    def _reach_artifacts(self, experiment: entities.Experiment) -> None:
        location = experiment.artifact_location
        if self._database and location == self.workspace.artifacts_uri:
            if (root := artifacts.named_root()) and root != location:
                artifacts.move_out(self.workspace, self._database, root)
        else:
            artifacts.check_location(experiment.name, location, self._database)

    def _with_overview(self, experiment: entities.Experiment, name: str) -> entities.Experiment:
        due = name == cohort_experiment() and overview.is_due(experiment.tags.get(overview.TAG))
        if due and not is_deleted(experiment):
            self.client.set_experiment_tag(experiment.experiment_id, overview.TAG, overview.saved_view())
        if name == cohort_experiment() and not (
            overview.CURVES_TAG in experiment.tags or is_deleted(experiment)
        ):
            self.client.set_experiment_tag(
                experiment.experiment_id, overview.CURVES_TAG, overview.curves_view()
            )
        return experiment

    def hides_artifacts(self, run: entities.RunInfo) -> bool:
        """Tell whether a run is in a shared database while only this user can reach its files."""
        shared = self._database is not None and self._database.is_server
        return shared and run.artifact_uri.startswith(f"{self.workspace.artifacts_uri}/")

    def latest(self, experiment_id: str, *conditions: str) -> entities.Run | None:
        """The run that started last among those that meet the conditions."""
        runs = self.client.search_runs(
            [experiment_id], " AND ".join(conditions), max_results=1, order_by=["start_time DESC"]
        )
        return runs[0] if runs else None

    def open_run(self, experiment: str, token: str, name: str, started: int) -> entities.RunInfo:
        """The run with this token, which is created the first time. It may since have been deleted."""
        binned = self.client.search_experiments(
            entities.ViewType.DELETED_ONLY, max_results=LATELY_DELETED, order_by=["last_update_time DESC"]
        )
        places = [*binned, self.experiment(experiment)]
        found = self._find({place.experiment_id for place in places if place}, token)
        return found or self._start(self.experiment_for_run(experiment), token, name, started)

    def _find(self, experiment_ids: set[str], token: str) -> entities.RunInfo | None:
        if not experiment_ids:
            return None
        condition = f"tags.`{TOKEN_TAG}` = '{token}'"
        runs = self.client.search_runs(
            sorted(experiment_ids), condition, entities.ViewType.ALL, max_results=1
        )
        return runs[0].info if runs else None

    def _start(self, experiment_id: str, token: str, name: str, started: int) -> entities.RunInfo:
        tags = {TOKEN_TAG: token}
        with suppress(KeyError, OSError):  # A container's user may have no name.
            tags["mlflow.user"] = getpass.getuser()
        return self.client.create_run(experiment_id, started, tags, name[:250]).info

    def write(self, run: entities.RunInfo, token: str, entry: Entry, files: Path | None) -> None:
        """Log an entry and its children. The run is closed last, so a finished run is a whole one."""
        self._log(run.run_id, entry.log, entry.ended or entry.started)
        for number, log in enumerate(entry.log.children):
            child_token = f"{token}-{number}"
            child = self._find({run.experiment_id}, child_token)
            child = child or self._start(run.experiment_id, child_token, log.name, entry.started)
            if not is_deleted(child):
                log = log.model_copy(update={"tags": log.tags | {"mlflow.parentRunId": run.run_id}})
                self.write(child, child_token, entry.model_copy(update={"log": log}), None)
        if files and files.is_dir():
            self._upload(run, entry, files)
        if entry.status != "RUNNING":
            self.client.set_terminated(run.run_id, entry.status, entry.ended)

    def check_served(self, run: entities.RunInfo, entry: Entry) -> None:
        """Raise unless a team's server could show the files that this machine gives the run."""
        if team_ui():
            try:
                artifacts.check_served(self.uri, run)
            except SetUpFault as fault:
                self._close_without_files(run, entry, str(fault))
                raise

    def _upload(self, run: entities.RunInfo, entry: Entry, files: Path) -> None:
        try:
            self.client.log_artifacts(run.run_id, str(files))
        except Exception as error:
            why = f"The files could not be stored ({cause_of(error)}). This user's next run tries again."
            self._close_without_files(run, entry, why)
            raise
        if not self._is_own:
            artifacts.share(run.artifact_uri)

    def _close_without_files(self, run: entities.RunInfo, entry: Entry, why: str) -> None:
        """Close a run whose files were refused. A later delivery adds them."""
        with suppress(Exception):
            self._log(run.run_id, RunLog(name=f"no files: {entry.log.name}", description=why), entry.started)
            self.client.set_terminated(run.run_id, "FAILED", entry.ended)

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


def _successor(name: str, deleted: entities.Experiment) -> str:
    return f"{name[:LONGEST_NAME]} (after {deleted.experiment_id})"
