"""What one coupling leaves for the next, whose points have moved a little."""

from typing import NamedTuple

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import Plan


class WarmStart(NamedTuple):
    """A `plan` by the indices of the laws' points, with each law's `weights` and `potentials`.

    The potentials leave out the pricer's separable part, and so survive a shift of a cloud.
    """

    plan: Plan
    weights: list[np.ndarray]
    potentials: list[np.ndarray]

    def fits(self, clouds: Clouds) -> bool:
        """Whether the plan is feasible for `clouds`."""
        return len(self.weights) == clouds.num_slots and all(
            np.array_equal(own, law.weights.numpy())
            for own, law in zip(self.weights, clouds.laws, strict=True)
        )

    def by_rows(self, clouds: Clouds) -> tuple[Plan, np.ndarray]:
        """The plan and the potentials `(n,)`, for `clouds` that it fits."""
        columns = [homes[own] for homes, own in zip(clouds.homes, self.plan.tuples.T, strict=True)]
        potentials = np.empty(clouds.num_rows)
        potentials[np.concatenate(clouds.homes)] = np.concatenate(self.potentials)
        return Plan(np.stack(columns, 1), self.plan.masses).merged(), potentials
