"""The uses of Prefect's internals, each with its reason. Check them before raising Prefect's bound.

Prefect reads its settings when it is imported, so each function imports what it needs.
"""

import asyncio
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prefect import Flow, State
    from prefect.client.schemas.objects import FlowRun
    from starlette.types import ASGIApp


def server_application(with_ui: bool) -> "ASGIApp":
    """Prefect's server, since `prefect server start` cannot be put behind our guard.

    With the UI come the scheduler and Prefect's other services.
    """
    from prefect.server.api.server import create_app

    return create_app(ephemeral=not with_ui, final=True)


def migrate(url: str) -> None:
    """Create or upgrade a SQLite database. The command for that would load Prefect in one more process."""
    from prefect.server.database import provide_database_interface
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_config

    async def create() -> None:
        interface = provide_database_interface()
        try:
            await interface.create_db()
        finally:
            await (await interface.engine()).dispose()

    with temporary_database_config(AioSqliteConfiguration(url)):
        asyncio.run(create())


def flush() -> None:
    """Send the events and log lines that Prefect still holds in memory.

    Prefect does so itself only at exit, when the built-in server has stopped, and has no public call for
    events.
    """
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogHandler

    EventsWorker.drain_all(timeout=10)
    APILogHandler().flush()


def run_as(flow: "Flow[..., Any]", run: "FlowRun", parameters: dict[str, Any]) -> Any:
    """Carry out an existing flow run, and return its state. A `Runner` would take the server's parameters."""
    from prefect.flow_engine import run_flow_sync

    return run_flow_sync(flow, run, parameters, return_type="state")


def own_result(state: "State[Any]") -> object:
    """What a flow returned or raised in this process, if it ran here.

    `state.result()` would also unpickle a stored result, which anyone who can reach the server may name.
    """
    from prefect.results import ResultRecord

    return state.data.result if isinstance(state.data, ResultRecord) else None


def stored_errors(home: Path) -> Iterator[Path]:
    """The files to which Prefect writes each failed flow's error. No call lists or deletes them."""
    return (home / "storage").glob("?" * 32)


def next_times(cron: str, zone: str, count: int) -> list[datetime] | None:
    """When a cron expression is next due, or None if it is unreadable. No public class gives times."""
    from prefect.server.schemas.schedules import CronSchedule

    try:
        schedule = CronSchedule(cron=cron, timezone=zone)
    except ValueError:
        return None
    try:
        return list(asyncio.run(schedule.get_dates(count)))
    except ValueError:
        return []
