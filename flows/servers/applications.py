"""Prefect's and MLflow's web applications, each behind the guard. They are built in the server's process."""

import asyncio
import os
import re
from importlib.metadata import version
from pathlib import Path

from starlette.types import ASGIApp

from orderlib.flows.servers.guard import Guard
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

#: MLflow's Assistant, its gateway to language models, and its jobs.
MLFLOW_WITHHELD = re.compile(
    r"/gateway\b|/(ajax-)?api/[^/]+/"
    r"(jobs\b|mlflow/(assistant\b|gateway\b|jobs\b|runs/create-promptlab-run|(scorer|issues|genai/\w+)/invoke))"
)


def prefect_application(workspace: Workspace, with_ui: bool) -> ASGIApp:
    """With the UI come the scheduler and Prefect's other services."""
    from prefect.server.api.server import create_app

    # Here and not in the starting command, which would have to import Prefect's server as well.
    workspace.prepared(workspace.prefect_home / "prefect.db", version("prefect"), _migrate_prefect)
    return Guard(create_app(ephemeral=not with_ui, final=True))


def mlflow_application(workspace: Workspace) -> ASGIApp:
    """What `mlflow server` would run in a second process, on the store in `MLFLOW_BACKEND_STORE_URI`."""
    from mlflow.server import constants, handlers

    store, artifacts = os.environ["MLFLOW_BACKEND_STORE_URI"], "mlflow-artifacts:/"
    os.environ.update(
        {
            constants.BACKEND_STORE_URI_ENV_VAR: store,
            constants.REGISTRY_STORE_URI_ENV_VAR: store,
            constants.ARTIFACT_ROOT_ENV_VAR: artifacts,
            constants.ARTIFACTS_DESTINATION_ENV_VAR: workspace.artifacts.as_uri(),
            constants.SERVE_ARTIFACTS_ENV_VAR: "true",
        }
    )
    handlers.initialize_backend_stores(store, store, artifacts)

    from mlflow.server.fastapi_app import app

    return Guard(app, MLFLOW_WITHHELD)


def _migrate_prefect(database: Path) -> None:
    from prefect.server.database import provide_database_interface
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_config

    async def migrate() -> None:
        interface = provide_database_interface()
        try:
            await interface.create_db()
        finally:
            await (await interface.engine()).dispose()

    with temporary_database_config(AioSqliteConfiguration(sqlite_url(database, "sqlite+aiosqlite"))):
        asyncio.run(migrate())
