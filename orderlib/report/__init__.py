"""What a run saves and shows: its record, the checks behind it, the figures and the report."""
