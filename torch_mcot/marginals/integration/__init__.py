"""Quadrature for laws that are known by a density. It works on NumPy arrays."""
