"""The figure of the share left out, Ω and Π, drawn from plain numbers for results and reports alike."""
