"""The regressions on a window, from which Γ takes its residuals."""
