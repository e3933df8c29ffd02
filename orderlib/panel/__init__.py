"""Arrays, frames and tables of steps as one standardised panel. `build.py` holds it."""
