"""Writes a run's report and other files, from its record alone."""
