"""The workspace folder, with its locks, its cache and the keys to that cache."""
