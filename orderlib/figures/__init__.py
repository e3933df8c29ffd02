"""The figure of Ω and Π, drawn from plain numbers for results and reports alike."""
