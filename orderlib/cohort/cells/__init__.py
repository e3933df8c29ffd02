"""Parse text cells as numbers, times and durations."""
