"""The simulation study: models × sizes × methods × replications."""
