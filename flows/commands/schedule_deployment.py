"""Serving the pass over a folder as a Prefect deployment with a cron schedule."""

import asyncio
import signal
from contextlib import suppress
from typing import Any

from prefect.context import TagsContext
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from orderlib.flows.execution.terminal import show, tell
from orderlib.flows.refresh import refresh_cohorts
from orderlib.tasks.tracking.cohort_log import cohort_id
from orderlib.tasks.tracking.links import without_password

#: One process for the pass, and one that finds it under way and ends as skipped, so that no queue builds up.
#: A file lock keeps passes apart: Prefect's own limit would stay taken after a power cut.
PROCESSES = 2


def serve(cron: str, parameters: dict[str, Any]) -> None:
    """Make a pass at each tick of `cron` until Ctrl-C or SIGTERM, which pause the schedule."""
    asyncio.run(_serve(cron, parameters))


async def _serve(cron: str, parameters: dict[str, Any]) -> None:
    folder = parameters["folder"]
    name = "".join(letter if letter.isalnum() else "-" for letter in folder.name)
    zone = get_localzone_name() or "UTC"
    runner = Runner(name="mdp-order", limit=PROCESSES)
    deployment_id = await runner.aadd_flow(
        refresh_cohorts,
        name=f"{name}-{cohort_id(folder)[:6]}",
        schedule=Cron(cron, timezone=zone),
        parameters=parameters,
        # With this command's tag, the next one can close a pass that a kill left open.
        tags=sorted(TagsContext.get().current_tags),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    serving = asyncio.create_task(runner.start())
    while not (runner.started or serving.done()):
        await asyncio.sleep(0.05)
    with suppress(NotImplementedError):  # Windows has only KeyboardInterrupt.
        # Ctrl-C takes the runner's own way out, which cancels a pass that is under way.
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, runner.handle_sigterm)
    ui = without_password(get_current_settings().ui_url or "")
    show(f"Prefect        {ui}/deployments/deployment/{deployment_id}")
    tell(f"Watching {folder} on the schedule '{cron}' ({zone}). Press Ctrl-C to stop.")
    await serving
