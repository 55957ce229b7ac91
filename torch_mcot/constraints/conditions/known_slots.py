"""Slots whose law is a single point, such as today's price.

No smooth constraint can hold a point still: at a variance of zero, the variance has no gradient.
So the cost and the constraints are given the known point, whatever the plan holds in that slot.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_mcot._support.precision import Float64Buffers
from torch_mcot.bases.polynomial import Polynomials
from torch_mcot.costs import Cost
from torch_mcot.marginals import Marginal
from torch_mcot.marginals.base import constant_axes


def is_point_mass(law: Marginal) -> bool:
    """Whether all of the law's mass is at one point, up to rounding."""
    return bool(constant_axes(*law.mean_and_std()).all())


def coordinates_basis(center: Tensor, scale: Tensor) -> Polynomials:
    """The test functions of a known slot: the d coordinates `(x - center) / scale`."""
    recurrence = center.new_tensor([1, 0, 0]).repeat(len(center), 1, 1)
    return Polynomials(center, scale, recurrence, torch.eye(len(center), dtype=torch.long))


class KnownPoints(Float64Buffers, nn.Module):
    """Puts `points (M, d)` in the slots of configurations where `is_known (M,)`."""

    points: Tensor

    def __init__(self, points: Tensor, is_known: Tensor) -> None:
        super().__init__()
        self.register_buffer("points", points.clone(), persistent=False)
        self._is_known = is_known[:, None]

    def mask(self, like: Tensor) -> Tensor:
        """Whether each slot is known, shape `(M, 1)`, on the device of `like`."""
        return self._is_known.to(like.device)

    def forward(self, positions: Tensor) -> Tensor:
        return torch.where(self.mask(positions), self.points.to(positions), positions)


def known_points(laws: Sequence[Marginal]) -> KnownPoints | None:
    """Those of the slots whose law is a point mass; None if there is no such slot."""
    answers = {key: is_point_mass(law) for key, law in {id(law): law for law in laws}.items()}
    if not any(answers.values()):
        return None
    points = torch.stack([law.mean_and_std()[0] for law in laws])
    return KnownPoints(points, torch.tensor([answers[id(law)] for law in laws]))


class WithKnownPoints(Cost):
    """The `original` cost of configurations that have been given their `known` points."""

    def __init__(self, original: Cost, known: KnownPoints) -> None:
        super().__init__()
        self.original = original
        self.known = known

    def _num_terms(self, num_marginals: int) -> int:
        return self.original._num_terms(num_marginals)

    def evaluate(self, positions: Tensor) -> Tensor:
        return self.original(self.known(positions))
