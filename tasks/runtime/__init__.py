"""Provides the decorator, the error handling and the environment variables that every task uses."""
