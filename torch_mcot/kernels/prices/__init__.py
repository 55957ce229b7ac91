"""Loops of the backward induction that bounds a price."""
