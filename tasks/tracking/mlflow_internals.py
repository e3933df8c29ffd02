"""The uses of MLflow's internals and tables, each with its reason. Check them before raising MLflow's bound.

Check `overview`, `links` and the servers' `first_visit` then too, since the UI's formats are not documented.
"""

import os
import re
from functools import cache
from pathlib import Path
from typing import Any, Literal

import mlflow
import mlflow.db
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request_safe
from sqlalchemy import URL, Engine, NullPool, create_engine, make_url, text
from sqlalchemy.exc import ArgumentError, SQLAlchemyError
from starlette.types import ASGIApp

from orderlib.tasks.runtime.stage import Outage
from orderlib.tasks.tracking.faults import SetUpFault, cause_of, missing_package
from orderlib.tasks.workspace.digests import digest
from orderlib.tasks.workspace.folder import Workspace, sqlite_url
from orderlib.tasks.workspace.upgrades import prepare

SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")
#: The column of a table's ids, and that of its artifacts' places.
PLACES: dict[Literal["experiments", "runs"], tuple[str, str]] = {
    "experiments": ("experiment_id", "artifact_location"),
    "runs": ("run_uuid", "artifact_uri"),
}
#: The UI's own tag for an experiment that is about no language model.
EXPERIMENT_KIND = {"mlflow.experimentKind": "custom_model_development"}
CONNECT_SECONDS = 20
SQLITE_WAIT_SECONDS = 60
#: MLflow's Assistant, its gateway to language models, and its jobs.
WITHHELD_ROUTES = re.compile(
    r"/gateway\b|/(ajax-)?api/[^/]+/"
    r"(jobs\b|mlflow/(assistant\b|gateway\b|jobs\b|runs/create-promptlab-run|(scorer|issues|genai/\w+)/invoke))"
)
#: The runs table asks for the gateway's endpoints, and would show a refusal as an error. There are none.
STAND_INS: dict[str, object] = {
    "/ajax-api/2.0/mlflow/gateway-proxy?gateway_path=api%2F2.0%2Fendpoints%2F": {"endpoints": []}
}


class Database:
    """The database behind a store. It connects only for as long as a call takes."""

    def __init__(self, uri: str) -> None:
        try:
            url = make_url(uri)
            self._engine = _engine(url)
        except ImportError as error:
            raise missing_package("The database in MLFLOW_TRACKING_URI", error) from None
        except (ArgumentError, ValueError):
            raise SetUpFault(
                "MLFLOW_TRACKING_URI is not a database's address. Write it as "
                "postgresql://USER:PASSWORD@HOST:PORT/NAME, with %40 for an @ in the password."
            ) from None
        #: With its password escaped, since MLflow's own parser stumbles over some characters.
        self.uri = url.render_as_string(hide_password=False)
        self.is_server = url.get_backend_name() != "sqlite"

    def check_schema(self, workspace: Workspace) -> None:
        """Keep MLflow from migrating in place, which it does unasked where a table is missing.

        A file is upgraded as the workspace's own is. A server is for its administrator to upgrade.
        """
        try:
            with self._engine.connect() as connection:
                revision = MigrationContext.configure(connection).get_current_revision()
        except SQLAlchemyError as error:
            raise Outage(f"The database cannot be opened: {cause_of(error)}.") from None
        if revision in (None, _revisions()[0]):
            return
        if revision not in _revisions():
            raise Outage(
                f"The database was written by a later MLflow than the installed {mlflow.__version__}. "
                "Upgrade mdp-order, which bounds MLflow's version, and run `pip install --upgrade mlflow`."
            )
        if self.is_server:
            raise Outage(
                f"The database is older than the installed MLflow {mlflow.__version__}. "
                "Back it up and run `mlflow db upgrade`, or install the MLflow that the team uses."
            )
        notes = workspace.state / f"store-{digest(self.uri)[:16]}"
        notes.mkdir(exist_ok=True)
        prepare(Path(str(self._engine.url.database)), mlflow.__version__, migrate, notes)

    def rename_deleted(self, experiment_id: str, name: str) -> None:
        """MLflow renames an experiment only after restoring it, and with it every run that it ever had."""
        with self._engine.begin() as connection:
            connection.execute(
                text(
                    "UPDATE experiments SET name = :name "
                    "WHERE experiment_id = :id AND lifecycle_stage = 'deleted'"
                ),
                {"name": name, "id": int(experiment_id)},
            )

    def placed_under(self, location: str, table: Literal["experiments", "runs"]) -> dict[Any, str]:
        """The place of the artifacts of each experiment or run that keeps them under `location`, by id.

        A client would fetch every run whole, with its metrics and tags.
        """
        key, column = PLACES[table]
        with self._engine.connect() as connection:
            rows = connection.execute(text(f"SELECT {key}, {column} FROM {table}"))
            return {id_: place for id_, place in rows if f"{place}/".startswith(f"{location}/")}

    def relocate(self, old: str, new: str) -> None:
        """Point each experiment and run whose artifacts are under `old` at the same place under `new`.

        MLflow has no call that changes where artifacts lie.
        """
        moving = {table: self.placed_under(old, table) for table in PLACES}
        with self._engine.begin() as connection:
            for table, (key, column) in PLACES.items():
                update = text(f"UPDATE {table} SET {column} = :place WHERE {key} = :id")
                for id_, place in moving[table].items():
                    connection.execute(update, {"id": id_, "place": new + place.removeprefix(old)})


def migrate(database: Path) -> None:
    """Create or upgrade a SQLite store in place, and see that MLflow opens it.

    This is `mlflow db upgrade`, without the seconds that another process would take to load MLflow.
    """
    mlflow.db.commands.main(["upgrade", sqlite_url(database)], standalone_mode=False)
    mlflow.MlflowClient(sqlite_url(database)).search_experiments(max_results=1)


def copy_artifacts(folder: Path, location: str) -> None:
    """`log_artifacts` writes only where a run already points, and a run may point only at a whole copy."""
    get_artifact_repository(location).log_artifacts(str(folder))


def served_files(server: str, run_id: str) -> list[str]:
    """A run's files as the server sees them. The client's `list_artifacts` would look on its own disk."""
    address = "/api/2.0/mlflow/artifacts/list"
    answer = http_request_safe(get_default_host_creds(server), address, "GET", params={"run_id": run_id})
    return [file["path"] for file in answer.json().get("files", [])]


def server_application(workspace: Workspace) -> ASGIApp:
    """The server for `MLFLOW_BACKEND_STORE_URI`, since `mlflow server` cannot be put behind our guard."""
    from mlflow.server import constants, handlers

    store, artifacts = os.environ["MLFLOW_BACKEND_STORE_URI"], "mlflow-artifacts:/"
    os.environ.update(
        {
            constants.BACKEND_STORE_URI_ENV_VAR: store,
            constants.REGISTRY_STORE_URI_ENV_VAR: store,
            constants.ARTIFACT_ROOT_ENV_VAR: artifacts,
            constants.ARTIFACTS_DESTINATION_ENV_VAR: workspace.artifacts_uri,
            constants.SERVE_ARTIFACTS_ENV_VAR: "true",
        }
    )
    handlers.initialize_backend_stores(store, store, artifacts)

    from mlflow.server.fastapi_app import app

    return app


def index_page() -> str:
    """The UI's one page. MLflow has no setting for what a new browser shows first."""
    return (Path(mlflow.__file__).parent / "server/js/build/index.html").read_text(encoding="utf-8")


def _engine(url: URL) -> Engine:
    patience = {
        "sqlite": {"timeout": SQLITE_WAIT_SECONDS},
        "postgresql": {"connect_timeout": CONNECT_SECONDS} if "psycopg" in url.get_driver_name() else {},
    }
    if url.get_backend_name() == "sqlite" and url.database:
        Path(url.database).parent.mkdir(parents=True, exist_ok=True)
    return create_engine(url, poolclass=NullPool, connect_args=patience.get(url.get_backend_name(), {}))


@cache
def _revisions() -> list[str]:
    """The schemas that the installed MLflow knows, latest first. It has no call that lists them."""
    scripts = ScriptDirectory(Path(mlflow.__file__).parent / "store" / "db_migrations")
    return [script.revision for script in scripts.walk_revisions()]
