"""Sorting points into cheap configurations by annealed swaps, from coarse plans to fine."""
