"""What one call of a loss leaves for the next, whose points have moved a little."""

from typing import NamedTuple

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.couplings.plans import SparsePlan


class EarlierSolution(NamedTuple):
    """A `plan` by the indices of the laws' points, with each law's `weights` and `potentials`.

    The potentials leave out the pricer's separable part, and so survive a shift of a cloud.
    """

    plan: SparsePlan
    weights: list[np.ndarray]
    potentials: list[np.ndarray]

    @classmethod
    def of(cls, plan: SparsePlan, incumbent: Incumbent) -> "EarlierSolution":
        """From a finished coupling."""
        clouds = incumbent.clouds
        weights = [law.weights.numpy() for law in clouds.laws]
        return cls(plan, weights, [incumbent.potentials[rows] for rows in clouds.row_of_point])

    def fits(self, clouds: Clouds) -> bool:
        """Whether the plan is feasible for `clouds`."""
        return len(self.weights) == clouds.num_slots and all(
            np.array_equal(own, law.weights.numpy())
            for own, law in zip(self.weights, clouds.laws, strict=True)
        )

    def by_rows(self, clouds: Clouds) -> tuple[SparsePlan, np.ndarray]:
        """The plan and the potentials `(n,)`, for `clouds` that it fits."""
        slots = zip(clouds.row_of_point, self.plan.tuples.T, strict=True)
        tuples = np.stack([rows[indices] for rows, indices in slots], 1)
        potentials = np.empty(clouds.num_rows)
        potentials[np.concatenate(clouds.row_of_point)] = np.concatenate(self.potentials)
        return SparsePlan(tuples, self.plan.masses).merged(), potentials
