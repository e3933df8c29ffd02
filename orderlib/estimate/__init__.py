"""From trajectories to Γ, Π, Ω and the order. Nothing here knows what the variables mean."""
