"""The record of a run, from which the terminal, result.json, the report and MLflow are all made."""
