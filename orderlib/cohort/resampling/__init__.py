"""Turn events into a table of steps: clean them, resample them, and select variables and patients."""
