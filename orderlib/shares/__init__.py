"""Measures on held-out patients how much forecast error each order leaves that older steps would remove."""
