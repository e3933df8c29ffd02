"""What each order leaves out, and what is remembered, from the regressors that test the order."""
