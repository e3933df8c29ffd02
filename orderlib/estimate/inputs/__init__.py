"""Arrays and frames, as users pass them, turned into series."""
