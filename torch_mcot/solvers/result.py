"""What a solve returns, and its file."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import RESULT, RESULT_SCALARS, RESULT_TENSORS
from torch_mcot._support import archives
from torch_mcot.bases import Basis, stored


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The best feasible plan of a solve.

    Attributes:
        cost: The mean cost of the plan, each pair counted once.
        converged: Whether the solver finished with `stationarity` within its tolerance.
        status: "converged", "step limit", "time limit", "callback", "interrupted" or "stalled".
        residual: The largest constraint error, with test functions at unit norm under the marginal.
        stationarity: The size of the cost's gradient along the constraints, relative to all of it.
        gap: An estimate, not a bound, of how far `cost` is above the optimum over all plans that
            stay in the region which this one occupies.
        confinement_multiplier: The derivative of the optimal cost by the confinement bound.
        positions: Shape `(K, M, d)`.
        weights: Shape `(K,)`, summing to 1.
        multipliers: The derivative `(N,)` of the optimal cost by the target moments.
        target: Those moments `(N,)`.
        quantiles: Of a 1D marginal, at the levels `(i + 1/2) / len(quantiles)`; otherwise empty.
        history: A row for each step: the fields of `Report` that are numbers, and "seconds".
        settings: The sizes and options of the solve.
    """

    cost: float
    converged: bool
    status: str
    residual: float
    stationarity: float
    gap: float
    confinement_multiplier: float
    steps: int
    seconds: float
    positions: Tensor = field(repr=False)
    weights: Tensor = field(repr=False)
    multipliers: Tensor = field(repr=False)
    target: Tensor = field(repr=False)
    quantiles: Tensor = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    basis: Basis | None = field(repr=False)

    @property
    def num_constraints(self) -> int:
        """N, the number of test functions."""
        return len(self.multipliers)

    @property
    def confinement_active(self) -> bool:
        """Whether the confinement bound holds the plan back, so that `cost` depends on it."""
        return self.confinement_multiplier < 0

    def potential(self, points: Any) -> Tensor:
        """`basis(points) @ multipliers` for points `(..., d)`, shape `(...)`.

        Up to a constant, it is the derivative of the optimal cost by the marginal.
        """
        if self.basis is None:
            raise ValueError(
                "This result was solved with a basis of your own, which its file cannot hold. "
                "Load it with Result.load(path, basis=...)."
            )
        if not isinstance(points, Tensor) or not points.is_floating_point():
            points = torch.as_tensor(np.asarray(points, dtype=float)).to(self.multipliers)
        return self.basis.combination(points, self.multipliers)

    def summary(self) -> dict[str, Any]:
        """The fields and properties that are single numbers or words."""
        names = RESULT_SCALARS.types
        return {n: getattr(self, n) for n in (*names, "confinement_active", "num_constraints")}

    def save(self, path: archives.PathLike) -> None:
        """Write an `.npz` file that plain `numpy.load` opens. A failed write changes nothing."""
        arrays = self.summary() | {"settings": json.dumps(self.settings)}
        arrays |= {name: getattr(self, name).numpy(force=True) for name in RESULT_TENSORS.types}
        arrays |= archives.prefixed("history/", self.history)
        arrays |= archives.prefixed("basis/", stored.to_arrays(self.basis))
        RESULT.save(path, arrays)

    @classmethod
    def load(cls, path: archives.PathLike, basis: Basis | None = None) -> "Result":
        """Read a file that `save` wrote. `basis` is needed only for the potential of your own.

        Raises:
            ValueError: The file is damaged, is no result, or comes from a newer release.
        """
        arrays = RESULT.load(path)
        try:
            values = {name: arrays[name].item() for name in RESULT_SCALARS.types}
            values |= {name: torch.from_numpy(arrays[name]) for name in RESULT_TENSORS.types}
            if (
                values["positions"].ndim != 3
                or values["positions"].shape[:1] != values["weights"].shape
            ):
                raise ValueError("its positions and weights do not fit together")
            values["settings"] = json.loads(str(arrays["settings"]))
            own = archives.under("basis/", arrays)
            values["basis"] = stored.from_arrays(own) if basis is None else basis
        except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
            raise archives.damaged(path, "result", error) from None
        result = cls(**values, history=archives.under("history/", arrays))
        if result.basis is not None and result.basis.num_functions != result.num_constraints:
            raise ValueError(
                f"The basis has {result.basis.num_functions} functions, but {path} has "
                f"{result.num_constraints} multipliers."
            )
        return result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a solve. Its checkpoint, if any, is written.

    Attributes:
        result: The best result so far; None if no feasible plan had been found yet.
    """

    def __init__(self, result: Any) -> None:
        found = "the best result so far is in `.result`" if result else "it had no result yet"
        super().__init__(f"The solve was interrupted; {found}.")
        self.result = result
