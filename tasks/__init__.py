"""Prefect tasks around the library, with the workspace, the cache and all MLflow calls."""

from orderlib.tasks.runtime.environment import prepare_libraries

# Prefect and MLflow read their switches when they are imported, also in a worker that has only loaded a task.
prepare_libraries()
