"""Bounds on risks and prices that hold whatever the dependence."""

__all__: list[str] = []
