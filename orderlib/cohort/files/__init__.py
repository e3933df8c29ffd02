"""Find the files under a path, and open them as text or as sheets. `layouts` interprets the columns."""
