"""Warn of problems in the data that can fake or hide dependence on earlier steps (memory)."""
