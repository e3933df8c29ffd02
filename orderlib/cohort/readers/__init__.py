"""One reader for each layout, and the cell-level parsing that they share."""
