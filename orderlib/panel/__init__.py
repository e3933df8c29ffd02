"""Turns arrays, frames and tables of steps into one standardised `Panel`, which `build.py` defines."""
