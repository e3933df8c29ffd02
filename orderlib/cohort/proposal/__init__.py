"""Propose settings for a cohort of unknown layout from its values. `trial.propose` is the entry point."""
