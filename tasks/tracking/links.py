"""Addresses of pages in the MLflow UI."""

import os
from dataclasses import dataclass

from orderlib.tasks.runtime.environment import LOOPBACK
from orderlib.tasks.runtime.redaction import without_password
from orderlib.tasks.tracking import overview
from orderlib.tasks.workspace.folder import Workspace

#: Without this, a new browser opens MLflow's pages for language models, which show no runs.
VIEW = "workflowType=machine_learning"
REPORT = "report.html"
#: Names a run's report, where that is not `REPORT`.
REPORT_TAG = "mlflow.mdp_order.report"


@dataclass(frozen=True)
class RunLinks:
    """Where one run can be seen. `local` says that `mdp-order ui` must be running for that."""

    run_id: str
    page: str
    report: str
    local: bool


def team_ui() -> str | None:
    """The address of the tracking server in `MLFLOW_TRACKING_URI`, if that names a server."""
    uri = os.environ.get("MLFLOW_TRACKING_URI", "")
    return without_password(uri).rstrip("/") if uri.startswith(("http://", "https://")) else None


def runs_link(workspace: Workspace, experiment_id: str) -> str:
    return f"{_runs(workspace, experiment_id)}?{VIEW}&viewStateShareKey={overview.KEY}"


def curves_link(workspace: Workspace, experiment_id: str) -> str:
    view = f"viewStateShareKey={overview.CURVES_KEY}&compareRunsMode=CHART"
    return f"{_runs(workspace, experiment_id)}?{VIEW}&{view}"


def run_links(workspace: Workspace, experiment_id: str, run_id: str, report: str = REPORT) -> RunLinks:
    run = f"{_runs(workspace, experiment_id)}/{run_id}"
    return RunLinks(run_id, f"{run}?{VIEW}", f"{run}/artifacts/{report}?{VIEW}", local=not team_ui())


def _runs(workspace: Workspace, experiment_id: str) -> str:
    ui = team_ui() or f"http://{LOOPBACK}:{workspace.port('mlflow')}"
    return f"{ui}/#/experiments/{experiment_id}/runs"
