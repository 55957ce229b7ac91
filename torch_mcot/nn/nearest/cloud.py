"""The moment constraints on one weighted cloud."""

from torch import Tensor

from torch_mcot.bases.base import Basis
from torch_mcot.constraints.layout import Layout
from torch_mcot.constraints.moments import MomentBlock
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.stack import Stack


class Cloud(PlanConstraint):
    """The means of `basis` are `target (N,)`, in units of `norms (N,)`, under `weights (P,)`.

    Each point is a particle with one slot.
    """

    def __init__(self, basis: Basis, target: Tensor, norms: Tensor, weights: Tensor) -> None:
        layout = Layout((len(weights), 1, basis.dim), weights)
        super().__init__(Stack([MomentBlock(basis, target, norms)], 1), layout)
        self.basis = basis
        self.norms = norms
        self.weights = weights
