"""Recognise each file's layout and read it. Every reader produces the same table of events."""
