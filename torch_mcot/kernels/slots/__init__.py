"""Loops for costs that tell their slots apart, and for couplings of clouds."""
