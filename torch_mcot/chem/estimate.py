"""The error estimate of a strictly correlated energy, and the verdict on it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mcot._support.errors import ConvergenceWarning
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.grids import find_grid
from torch_mcot.solvers.result import Result

_TOLERATED = 0.02  # Of |W_inf|, which scales with the density as the estimate does.
# With two rungs the only rise is from the crudest basis, and is many times what remains.
_EXCUSED = 0.75
_CHEQUERS = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0]])


@dataclass(frozen=True)
class Estimate:
    """The parts of the error of `V_ee` and `W_inf`, and the error that is `tolerated`, in hartree.

    Attributes:
        basis: What further rungs of the ladder would add.
        gap: The duality gap of the last solve.
        grid: The error of the density's quadrature.
    """

    basis: float
    gap: float
    grid: float
    tolerated: float

    @classmethod
    def of(cls, density: Density, ladder: Sequence[Result]) -> "Estimate":
        """Judge the solves of a `ladder`, which is empty for one electron."""
        vee, gap = (ladder[-1].cost, ladder[-1].gap) if ladder else (0.0, 0.0)
        # An analytic U has no error, but the moments still come from the grid.
        miscount = abs(density.integrated_electrons / density.num_electrons - 1)
        aliasing = _aliasing(density, ladder[-1]) if ladder and density.spacing else 0.0
        basis = _remainder(ladder) if ladder else 0.0
        excused = _EXCUSED * basis if len(ladder) == 2 and np.isfinite(basis) else 0.0
        return cls(
            basis=basis,
            gap=gap,
            grid=max(density.hartree_error, 2 * miscount * vee, aliasing),
            tolerated=_TOLERATED * (density.hartree - vee) + excused,
        )

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return self.basis + self.gap + self.grid

    @property
    def acceptable(self) -> bool:
        """Whether the energy may be called converged."""
        return bool(self.total <= self.tolerated)

    def warn_unless_acceptable(self, higher_accuracy: str | None) -> None:
        """Name the largest part and its cure to the caller's caller."""
        if self.acceptable:
            return
        retry = f"Use accuracy={higher_accuracy!r} (--accuracy), or " if higher_accuracy else "Try "
        size, part, cure = max(
            (
                self.basis,
                "the rise still to come from a larger basis",
                retry + "a density with a nucleus at the middle of each of its lumps.",
            ),
            (self.gap, "the duality gap of the last solve", retry + "another seed (--seed)."),
            (
                self.grid,
                "the error of the density's grid",
                "Give the density on a finer and wider grid, or as a wavefunction.",
            ),
        )
        warnings.warn(
            f"The energy did not converge: its error estimate is {self.total:.2g} hartree, and "
            f"{self.tolerated:.2g} is tolerated. The largest part, {size:.2g}, is {part}. {cure}",
            ConvergenceWarning,
            stacklevel=3,
        )


def _aliasing(density: Density, result: Result) -> float:
    """How far the cost moves, to first order, if only every other voxel is used."""
    if not (uniform := find_grid(density.points)):
        return 0.0
    grid, voxels = uniform
    signs = 1 - 2 * (_CHEQUERS @ np.array(np.unravel_index(voxels, grid.shape)) % 2)
    shares = density.masses / density.num_electrons
    values = result.potential(density.points).numpy(force=True)
    return float(np.abs(signs @ (shares * (values - shares @ values))).max())


def _remainder(ladder: Sequence[Result]) -> float:
    """What further rungs would add, if the rises shrink geometrically, by a factor of 2 at best."""
    # A rung that gained no test function does not rise, however far it is from the limit.
    costs = {each.num_constraints: each.cost for each in ladder}
    rises = np.abs(np.diff(list(costs.values())))
    if not len(rises):
        return float("inf")
    ratio = np.clip(rises[-1] / max(rises[-2], 1e-300), 0.5, 0.75) if len(rises) > 1 else 0.5
    return float(rises[-1] * ratio / (1 - ratio))
