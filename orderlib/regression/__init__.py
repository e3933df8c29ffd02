"""Forecasts from a window of steps, and the folds and the learner that every analysis shares."""
