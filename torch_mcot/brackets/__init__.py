"""`bracket`: two numbers around the true transport cost.

Everything here minimises. `solve.py` turns a maximum into a minimum and back.
"""
