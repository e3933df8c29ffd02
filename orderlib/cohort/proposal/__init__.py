"""Settings for a cohort of unknown layout, judged by its values. `trial.propose` is the way in."""
