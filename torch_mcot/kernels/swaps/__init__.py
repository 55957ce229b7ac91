"""Annealed swaps of points between configurations."""
