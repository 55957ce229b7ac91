"""Correlation energies from interpolations between weak and strong interaction."""
