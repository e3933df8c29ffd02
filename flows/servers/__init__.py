"""Starts and stops the Prefect and MLflow servers, and closes the runs of a killed command."""
