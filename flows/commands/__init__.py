"""A module for each command of `mdp-order`."""
