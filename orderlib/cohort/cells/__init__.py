"""Text cells to numbers and times."""
