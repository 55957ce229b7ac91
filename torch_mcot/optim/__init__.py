"""Optimizers that keep their parameters on a constraint."""

from torch_mcot.optim.langevin import ConstrainedLangevin

__all__ = ["ConstrainedLangevin"]
