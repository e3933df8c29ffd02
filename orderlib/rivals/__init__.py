"""Other ways to choose an order, for comparison."""
