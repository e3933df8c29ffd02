"""Simulated decision processes whose order is known."""
