"""Backward induction on a grid of prices and states, for given positions in the options."""
