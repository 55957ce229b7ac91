"""The potential where a plan has too few particles: far out, and where two electrons part."""
