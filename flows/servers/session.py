"""Sets up what every flow needs: the workspace and a Prefect server.

Prefect reads its settings when it is imported, so import a flow inside `session()`, not before.
"""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from http import HTTPStatus
from importlib import import_module

from orderlib.errors import InputError
from orderlib.flows.execution.loading import loading
from orderlib.flows.execution.terminal import tell
from orderlib.flows.servers.launch import Server, check_room, own_login, prefect_server
from orderlib.flows.servers.tokens import HEADER
from orderlib.tasks.runtime.environment import LOOPBACK
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.runtime.prefect_internals import flush
from orderlib.tasks.runtime.redaction import without_password
from orderlib.tasks.workspace.cache import size_limit
from orderlib.tasks.workspace.folder import Workspace


@contextmanager
def session(with_ui: bool = False, flow: str | None = None) -> Iterator[Workspace]:
    """Run flows on the server in `PREFECT_API_URL`, or else on one that lasts as long as the block.

    Flow runs that a killed command left open are closed first. `flow` names a module to import while
    the server starts.
    """
    size_limit()
    workspace = Workspace.open()
    check_room(workspace)
    with ExitStack() as stack:
        # A scheduled pass is another process, and must find the same workspace from any folder.
        stack.enter_context(variables(MDP_ORDER_HOME=workspace.root, PREFECT_HOME=workspace.prefect_home))
        if os.environ.get("PREFECT_API_URL"):
            _check_server(os.environ["PREFECT_API_URL"])
            _load(workspace, flow)
        else:
            _start_server(workspace, with_ui, flow, stack)

        from orderlib.flows.servers.recovery import watched

        stack.enter_context(watched(workspace))
        try:
            yield workspace
        except Exception:
            check_room(workspace)  # A full disk shows in Prefect's server as errors of many kinds.
            raise


@contextmanager
def variables(**values: object) -> Iterator[None]:
    """Set environment variables during a block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update({name: str(value) for name, value in values.items()})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _start_server(workspace: Workspace, with_ui: bool, flow: str | None, stack: ExitStack) -> None:
    def load_libraries(server: Server) -> None:
        """Importing takes as long as the server's start, so do both at once."""
        # A run without the UI is seen later, through `mdp-order ui --prefect`.
        ui = server.url if with_ui else f"http://{LOOPBACK}:{workspace.port('prefect')}"
        stack.enter_context(variables(PREFECT_API_URL=f"{server.url}/api", PREFECT_UI_URL=ui))
        _point_client(workspace, server, stack)
        _load(workspace, flow)

    tell("Starting Prefect and MLflow")
    stack.enter_context(prefect_server(workspace, with_ui, meanwhile=load_libraries))
    stack.callback(flush)


def _point_client(workspace: Workspace, server: Server, stack: ExitStack) -> None:
    """Have Prefect read its settings away from the user's .env, prefect.toml and pyproject.toml."""
    login = {"PREFECT_API_AUTH_STRING": own_login()} if own_login() else {}
    headers = _own_headers() | {HEADER: server.token}
    stack.enter_context(variables(PREFECT_CLIENT_CUSTOM_HEADERS=json.dumps(headers), **login))
    with chdir(workspace.prefect_home), loading():
        from prefect import settings

        # For a program that had imported Prefect already.
        values = {"PREFECT_API_URL": f"{server.url}/api", "PREFECT_CLIENT_CUSTOM_HEADERS": headers, **login}
        updates = {getattr(settings, name): value for name, value in values.items()}
        stack.enter_context(settings.temporary_settings(updates))


def _own_headers() -> dict[str, str]:
    """The headers that the user has Prefect's client send."""
    try:
        return dict(json.loads(os.environ.get("PREFECT_CLIENT_CUSTOM_HEADERS") or "{}"))
    except (TypeError, ValueError):
        raise InputError("PREFECT_CLIENT_CUSTOM_HEADERS is not a JSON object. Correct or unset it.") from None


def _load(workspace: Workspace, flow: str | None) -> None:
    with loading():
        import_module("lightgbm")  # If OpenMP is missing, say so before a run is opened.
        import_module("orderlib.flows.servers.recovery")
        if flow is None:
            return
        import_module(flow)

        from orderlib.tasks.tracking.store import Store

        if not os.environ.get("MLFLOW_TRACKING_URI"):
            with suppress(Exception):  # The run meets the same fault, and goes on without MLflow.
                Store(workspace)


def _check_server(url: str) -> None:
    from prefect import get_client

    try:
        with get_client(sync_client=True) as client:
            client.hello().raise_for_status()
    except Exception as error:
        server = f"The Prefect server at {without_password(url)}"
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise Failure(
                f"{server} does not let this account in ({status}). Set PREFECT_API_AUTH_STRING or "
                "PREFECT_API_KEY for it, or unset PREFECT_API_URL to use the built-in server."
            ) from error
        raise Failure(
            f"{server} does not answer ({type(error).__name__}). "
            "Start it, correct PREFECT_API_URL (it ends in /api), or unset that to use the built-in server."
        ) from error
