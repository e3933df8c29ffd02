"""How a flow runs many tasks, and how it shows its progress."""
