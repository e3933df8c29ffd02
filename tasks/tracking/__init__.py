"""What goes to MLflow, and how it gets there."""
