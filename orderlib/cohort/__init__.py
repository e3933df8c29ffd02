"""Read a cohort's files into a table with one row per patient and step. `pipeline.py` lists the stages."""
