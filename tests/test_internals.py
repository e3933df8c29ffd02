"""One module uses Prefect's internals, and one MLflow's. The rest of the source keeps to what is public."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
HOMES = {"prefect": "tasks/runtime/prefect_internals.py", "mlflow": "tasks/tracking/mlflow_internals.py"}
# Each name is allowed with all that lies under it. Add only what the library documents for its users.
PUBLIC = (
    "mlflow.MlflowClient",
    "mlflow.__version__",
    "mlflow.artifacts",
    "mlflow.entities",
    "mlflow.exceptions",
    "prefect.Flow",
    "prefect.State",
    "prefect.Task",
    "prefect.artifacts",
    "prefect.cache_policies",
    "prefect.client.orchestration",
    "prefect.client.schemas",
    "prefect.context.FlowRunContext",
    "prefect.exceptions",
    "prefect.flow",
    "prefect.futures",
    "prefect.get_client",
    "prefect.get_run_logger",
    "prefect.runtime",
    "prefect.settings",
    "prefect.states",
    "prefect.tags",
    "prefect.task",
    "prefect.task_runners",
    "prefect.utilities.annotations.quote",
    "prefect_dask.DaskTaskRunner",
)


def private_uses(source, library):
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names.update(f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == library:
            names.add(f"{library}.{node.attr}")
    inside = {name for name in names if name.startswith((f"{library}.", f"{library}_dask."))}
    public = {name for name in inside if any(f"{name}.".startswith(f"{each}.") for each in PUBLIC)}
    return inside - {name for name in public if "._" not in name or name in PUBLIC}


@pytest.mark.parametrize("library", HOMES)
def test_one_module_uses_a_librarys_internals(library):
    files = [file for folder in ("flows", "tasks") for file in (ROOT / folder).rglob("*.py")]
    uses = {file.relative_to(ROOT).as_posix(): private_uses(file.read_bytes(), library) for file in files}
    assert uses.pop(HOMES[library])
    assert {file: names for file, names in uses.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "import prefect.server.database",
        "from prefect import flow_engine",
        "def late():\n    from prefect.results import ResultRecord",
        "from prefect.states import _hidden",
        "import prefect\nprefect.server.api",
    ],
)
def test_a_private_use_is_found_however_it_is_written(source):
    assert private_uses(source, "prefect")
