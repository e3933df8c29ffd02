"""Tests on held-out patients whether a treatment rule with more history would do better."""
