"""From a cohort's files to a table of steps. `pipeline.py` lists the stages."""
