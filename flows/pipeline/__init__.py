"""The work of a run, in order. It imports neither Prefect nor MLflow: the flows put those around it."""
