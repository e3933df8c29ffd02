"""Finds the files under a path, and opens them as text or as sheets. It knows no layout."""
