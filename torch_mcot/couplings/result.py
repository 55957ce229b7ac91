"""What `couple` returns, and its file."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import (
    COUPLING,
    COUPLING_OBJECT,
    COUPLING_SCALARS,
    COUPLING_TENSORS,
)
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import archives


@dataclass(frozen=True, eq=False, kw_only=True)
class Coupling(Versioned):
    """A plan whose marginals are the given clouds.

    Attributes:
        cost: The mean cost of the plan.
        gap: How far `cost` may be above the optimum; infinite if nothing is known yet.
        gap_is_bound: Whether all tuples were priced, so that the optimum is at least `cost - gap`.
            Otherwise `gap` is an estimate from the tuples that a local search found.
        certified: Whether the plan is proved optimal: under `potentials`, no tuple at all has a
            negative reduced cost, and `gap` is within 1e-9 of the cost's scale.
        status: "converged", "time limit", "work limit", "callback", "interrupted" or "stalled".
        indices: Shape `(S, M)`: for each tuple of the plan, its point in each cloud, among
            those that have a positive weight.
        rows: Shape `(S, M)`: the same points, counted among all rows that the user gave.
        weights: Shape `(S,)`, summing to 1.
        positions: Those points, shape `(S, M, d)`.
        potentials: One `(P_m,)` for each slot. A tuple's reduced cost is its cost less the
            potentials of its points. Their means add up to `cost - gap`.
        shares: The weights `(M,)` of the cost, if it is a `costs.Barycenter` that was given any.
        history: For each step: "step", "cost", "gap", "gap_is_bound", "seconds", the "residual" of
            the marginals, and whether the plan is "feasible", which is to say of finite cost.
    """

    cost: float
    gap: float
    gap_is_bound: bool
    certified: bool
    status: str
    seconds: float
    indices: Tensor = field(repr=False)
    weights: Tensor = field(repr=False)
    positions: Tensor = field(repr=False)
    potentials: tuple[Tensor, ...] = field(repr=False)
    shares: Tensor | None = field(default=None, repr=False)
    rows: Tensor = field(default=None, repr=False)  # type: ignore[assignment]
    history: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    symmetric: ClassVar[bool] = False  # As a plan for `measures`, it keeps its slots apart.

    _format = COUPLING_OBJECT

    def __post_init__(self) -> None:
        if self.rows is None:
            object.__setattr__(self, "rows", self.indices)

    @property
    def converged(self) -> bool:
        """Whether no cheaper tuple was found, or the gap is proved within the tolerance."""
        return self.status == "converged"

    def summary(self) -> dict[str, Any]:
        """The fields and properties that are single numbers or words."""
        sizes = {"converged": self.converged, "num_tuples": len(self.weights)}
        return COUPLING_SCALARS.of(self) | sizes

    def save(self, path: archives.PathLike) -> None:
        """Write an `.npz` file that plain `numpy.load` opens. A failed write changes nothing."""
        tensors = COUPLING_TENSORS.of(self)
        tensors |= {f"potentials/{slot}": each for slot, each in enumerate(self.potentials)}
        tensors |= {} if self.shares is None else {"shares": self.shares}
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        COUPLING.save(path, self.summary() | arrays | archives.prefixed("history/", self.history))

    @classmethod
    def load(cls, path: archives.PathLike) -> "Coupling":
        """Read a file that `save` wrote.

        Raises:
            ValueError: The file is damaged, is no coupling, or comes from a newer release.
        """
        arrays = COUPLING.load(path)
        try:
            values = COUPLING_SCALARS.checked({n: arrays[n].item() for n in COUPLING_SCALARS.types})
            values |= {name: torch.from_numpy(arrays[name]) for name in COUPLING_TENSORS.types}
            values["shares"] = torch.from_numpy(arrays["shares"]) if "shares" in arrays else None
            count, size, _ = arrays["positions"].shape
            if np.shape(arrays["indices"]) != (count, size) or arrays["weights"].shape != (count,):
                raise ValueError("its indices, positions and weights do not fit together")
            potentials = tuple(torch.from_numpy(arrays[f"potentials/{m}"]) for m in range(size))
        except (KeyError, TypeError, ValueError) as error:
            raise archives.damaged(path, "coupling", error) from None
        return cls(**values, potentials=potentials, history=archives.under("history/", arrays))
