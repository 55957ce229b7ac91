"""What `bracket` returns, and its file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import BRACKET, BRACKET_OBJECT, BRACKET_SCALARS, BRACKET_TENSORS
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import archives, checks
from torch_mcot.brackets.potentials import Potential, potentials_from_arrays, potentials_to_arrays
from torch_mcot.marginals import Samples
from torch_mcot.marginals.inputs import in_columns_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Bracket(Versioned):
    """Two numbers around the least mean cost of any coupling or, with `maximize`, the greatest.

    One end is *attained* by the plan, and the other comes from potentials. For the least cost the
    attained end is `upper`, and for the greatest `lower`.

    Attributes:
        lower: The lower end, with all its allowances, like `upper`. An unknown end is infinite.
        lower_is_proved: False if the end rests on a search or on sampling. Likewise
            `upper_is_proved`.
        status: "converged", "time limit", "work limit", "callback", "interrupted" or "stalled".
        symmetric: Whether all slots have one law and one potential.
        num_functions: How many test functions the potentials are made of.
        positions: The plan, shape `(K, M, d)`. The points of each slot are fair draws of its law.
        weights: Shape `(K,)`, summing to 1.
        quantiles: Of the one law of a symmetric bracket on the line, as in a `Result`.
        shares: The weights `(M,)` of the cost, if it is a `costs.Barycenter` that was given any.
        history: For each step: "step", "lower", "upper", "num_functions", "num_draws", "seconds".
    """

    lower: float
    upper: float
    lower_is_proved: bool
    upper_is_proved: bool
    status: str
    maximize: bool
    symmetric: bool
    num_functions: int
    seconds: float
    positions: Tensor = field(repr=False)
    weights: Tensor = field(repr=False)
    quantiles: Tensor = field(repr=False)
    shares: Tensor | None = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)
    _potentials: tuple[Potential, ...] = field(repr=False)
    _table: Samples | None = field(default=None, repr=False)  # A law that names the columns.

    _format = BRACKET_OBJECT

    @property
    def converged(self) -> bool:
        """Whether the width is within the tolerance of the cost."""
        return self.status == "converged"

    @property
    def width(self) -> float:
        """`upper - lower`."""
        return self.upper - self.lower

    def potential(self, points: Any, slot: int | None = None) -> Tensor:
        """The potential of `slot` at `points (..., d)`, shape `(...)`.

        The potentials of a configuration's points add up to about its cost on the plan, and to less
        elsewhere; with `maximize`, to more. Their means add up to the end that is not attained.
        Without a `slot`, a symmetric bracket gives M times each slot's, as a `Result` does: the
        derivative of the cost by the one law.
        """
        _, size, dim = self.positions.shape
        if slot is None and not self.symmetric:
            raise ValueError(f"Each slot has its own potential. Pass a slot from 0 to {size - 1}.")
        index = 0 if slot is None else checks.slot("slot", slot, size)
        if not self._potentials:
            raise ValueError(f"This bracket stopped ({self.status}) before it had any potentials.")
        if not isinstance(points, Tensor) or not points.is_floating_point():
            points = torch.from_numpy(in_columns_of(self._table, points)).to(self.positions)
        checks.last_axis("points", points, dim)
        values = self._potentials[0 if self.symmetric else index](points.reshape(-1, dim))
        return (size if slot is None else 1) * values.view(points.shape[:-1])

    def summary(self) -> dict[str, Any]:
        """The fields and properties that are single numbers or words."""
        ends = {"lower": self.lower, "upper": self.upper, "width": self.width}
        verdict = {"converged": self.converged}
        return ends | verdict | BRACKET_SCALARS.of(self) | {"num_draws": len(self.weights)}

    def save(self, path: archives.PathLike) -> None:
        """Write an `.npz` file that plain `numpy.load` opens. A failed write changes nothing."""
        tensors = BRACKET_TENSORS.of(self) | (
            {} if self.shares is None else {"shares": self.shares}
        )
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        arrays |= archives.prefixed("history/", self.history)
        BRACKET.save(path, self.summary() | arrays | potentials_to_arrays(self._potentials))

    @classmethod
    def load(cls, path: archives.PathLike) -> "Bracket":
        """Read a file that `save` wrote.

        Raises:
            ValueError: The file is damaged, is no bracket, or comes from a newer release.
        """
        arrays = BRACKET.load(path)
        try:
            values = BRACKET_SCALARS.checked({n: arrays[n].item() for n in BRACKET_SCALARS.types})
            values |= {name: torch.from_numpy(arrays[name]) for name in BRACKET_TENSORS.types}
            values["shares"] = torch.from_numpy(arrays["shares"]) if "shares" in arrays else None
            count, size, _ = arrays["positions"].shape
            potentials = potentials_from_arrays(arrays)
            num_potentials = 1 if values["symmetric"] else size
            if arrays["weights"].shape != (count,) or len(potentials) not in (0, num_potentials):
                raise ValueError("its positions, weights and potentials do not fit together")
        except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
            raise archives.damaged(path, "bracket", error) from None
        return cls(**values, _potentials=potentials, history=archives.under("history/", arrays))
