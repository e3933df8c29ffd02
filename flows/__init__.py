"""Prefect flows, and the command line that starts them."""

# Switches telemetry off before any module here imports Prefect.
import orderlib.tasks  # noqa: F401
