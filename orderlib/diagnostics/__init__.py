"""What stands behind an order, as result.json keeps it: forecasts, what is remembered, and firmness."""
