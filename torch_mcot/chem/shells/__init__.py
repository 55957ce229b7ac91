"""Choosing atom-centred test functions for a density."""
