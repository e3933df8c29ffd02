"""Simulated decision processes whose order is known."""

from orderlib.simulate.models import MODELS, simulate

__all__ = ["MODELS", "simulate"]
