"""From events to a table of steps: clean, resample, select."""
