"""Runs the whole analysis of a cohort. `pipeline.py` lists its stages."""
