"""Laws of few atoms, beside others that are not.

Particles move freely, so under a few moments a cloud of five points would act like a smooth law of
much the same shape. A penalty that is zero on the atoms changes the cost of no coupling, and holds
the particles to them. One test function fewer than there are atoms then fixes all their masses.
"""

from collections.abc import Mapping

from scipy.spatial import KDTree
from torch import Tensor

from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal, Samples

_NEGLIGIBLE = 1e-4  # Of the heaviest atom. No particle could be given the mass of a lighter one.
# The penalty at a law's scale from an atom, over the cost's spread. The lower end loses about the
# inverse share of that spread, and a stiffer penalty slows the solve.
_STIFFNESS = 3e3


def num_atoms(law: Marginal) -> int | None:
    """How many distinct points of `law` have a mass that matters; None if it is no cloud."""
    if not isinstance(law, Samples):
        return None
    return len(law.points[law.weights > _NEGLIGIBLE * law.weights.max()].unique(dim=0))


class HeldToAtoms(Cost):
    """`original`, plus a multiple of the squared distance from some slots' points to their atoms.

    Args:
        laws: Those slots, each with its law.
        spread: How much `original` typically varies.
    """

    def __init__(self, original: Cost, laws: Mapping[int, Samples], spread: float) -> None:
        super().__init__()
        self.original = original
        self._laws = dict(laws)
        self._trees = {slot: KDTree(law.points.numpy()) for slot, law in laws.items()}
        self._factors = {
            slot: _STIFFNESS * spread / float(law.center_and_scale()[1].square().sum())
            for slot, law in laws.items()
        }

    def evaluate(self, positions: Tensor) -> Tensor:
        total = self.original(positions)
        for slot, law in self._laws.items():
            points = positions[:, slot]
            nearest = self._trees[slot].query(points.nan_to_num(0, 0, 0).numpy(force=True))[1]
            offsets = points - law.points[nearest.clip(max=len(law.points) - 1)].to(points)
            total = total + self._factors[slot] * offsets.square().sum(1)
        return total
