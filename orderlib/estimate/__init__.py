"""Estimates Γ, Π, Ω and the order from trajectories. Nothing here knows what the variables mean."""
