"""Pictures of plans and results, as Matplotlib figures that pyplot knows nothing of.

Drawing needs the `plots` extra. Importing this package does not.
"""

from torch_mcot.plots._coupling import coupling
from torch_mcot.plots._curves import convergence, history
from torch_mcot.plots._potential import potential

__all__ = ["convergence", "coupling", "history", "potential"]
