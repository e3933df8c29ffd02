"""Selects the variables and lags that an outcome needs, and fixes them for use on new patients."""
