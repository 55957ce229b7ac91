"""The marginals of a coupling, as one list of rows."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_mcot.couplings.plans import Plan, graft
from torch_mcot.marginals import Marginal, Samples


def as_samples(marginals: Any) -> list[Samples]:
    """A user's `marginals`, checked. Every message names the slot."""
    if isinstance(marginals, str | Mapping | Marginal) or not hasattr(marginals, "__iter__"):
        raise TypeError(
            f"marginals must be a list with a cloud for each slot, not {type(marginals).__name__}."
        )
    laws = [_as_law(slot, each) for slot, each in enumerate(marginals)]
    if not laws:
        raise ValueError("marginals is empty. Give a cloud for each slot.")
    if getattr(marginals, "ndim", 3) < 3:
        raise ValueError(
            f"marginals is one array of shape {tuple(marginals.shape)}. Give a list with a cloud "
            "for each slot, or an array (M, P, d)."
        )
    for slot, law in enumerate(laws):
        if law.dim != laws[0].dim:
            raise ValueError(
                f"The points of slot {slot} have {law.dim} coordinates, but those of slot 0 have "
                f"{laws[0].dim}. All clouds must have one dimension."
            )
    return laws


def _as_law(slot: int, given: Any) -> Samples:
    if isinstance(given, Samples):
        return given
    if isinstance(given, Marginal):
        raise TypeError(
            f"Slot {slot} is a {type(given).__name__}, and couple takes samples. Pass "
            "law.sample(count), or solve a GeneralProblem."
        )
    if isinstance(given, Tensor) and given.is_floating_point():
        given = given.detach().cpu().double()
    try:
        return Samples(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"Slot {slot}: {error}") from None


class Clouds:
    """The distinct points of each cloud, in lexicographic order.

    Attributes:
        points: Shape `(n, d)`, with `masses (n,)` and `slots (n,)`.
        starts: Slot m owns the rows `starts[m]:starts[m + 1]`, which are also `rows[m]`.
        homes: For each slot, the row `(P_m,)` of each point of its law.
    """

    def __init__(self, laws: Sequence[Samples]) -> None:
        self.laws = laws
        found = [np.unique(law.points.numpy(), axis=0, return_inverse=True) for law in laws]
        self.points = np.concatenate([points for points, _ in found])
        self.sizes = [len(points) for points, _ in found]
        self.starts = np.cumsum([0, *self.sizes])
        self.rows = [np.arange(*pair, dtype=np.int32) for pair in itertools.pairwise(self.starts)]
        self.homes = [rows[each.ravel()] for rows, (_, each) in zip(self.rows, found, strict=True)]
        weights = np.concatenate([law.weights.numpy() for law in laws])
        self.masses = np.bincount(np.concatenate(self.homes), weights)
        self.slots = np.repeat(np.arange(len(laws)), self.sizes)
        self.num_slots, (self.num_rows, self.dim) = len(laws), self.points.shape

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """`count` tuples, in which all of a slot's rows are equally likely."""
        shape = count, self.num_slots
        return random.integers(self.starts[:-1], self.starts[1:], shape, dtype=np.int32)

    def restore(self, plan: Plan) -> Plan:
        """`plan` by the indices of the laws' own points. Equal points share their row's tuples."""
        for law, homes in zip(self.laws, self.homes, strict=True):
            indices = np.arange(len(homes), dtype=np.int32)
            if len(homes) == np.ptp(homes) + 1:
                column = indices[homes.argsort()][plan.tuples[:, 0] - homes.min()]
                plan = Plan(np.column_stack([plan.tuples, column]), plan.masses)
            else:
                plan = graft(plan, 0, homes, indices, law.weights.numpy())
            plan = Plan(plan.tuples[:, 1:], plan.masses)
        order = np.lexsort(plan.tuples.T[::-1])
        return Plan(plan.tuples[order], plan.masses[order])
