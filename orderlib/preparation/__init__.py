"""Memory that the preparation of the data made, and what the length of a step does to it."""
