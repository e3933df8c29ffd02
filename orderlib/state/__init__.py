"""The smallest state that an outcome needs, by variable and lag, frozen so that it serves new patients."""
