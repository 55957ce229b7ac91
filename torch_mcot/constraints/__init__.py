"""Blocks of constraint rows, and their stack."""
