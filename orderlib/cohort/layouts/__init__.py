"""Which layout a file has, and a reader for each. Every reader yields the same event table."""
