"""Runs a flow's tasks in parallel, and shows their progress."""
