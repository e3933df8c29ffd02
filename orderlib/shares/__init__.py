"""What each order leaves out of a forecast, measured on held-out patients."""
