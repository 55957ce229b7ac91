"""The point group of a density, and the test functions that it leaves unchanged.

Averaging a plan over the group keeps its cost, and meets every moment but the totally symmetric
ones. So only those are imposed, and the plan is unfolded afterwards.
"""
