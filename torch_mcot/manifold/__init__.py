"""Constraints on a flat vector of coordinates, and the ways onto them."""
