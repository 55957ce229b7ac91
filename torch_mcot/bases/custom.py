"""A user's own test functions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.autodiff import call_like, checked_output
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.bases.base import Basis


class Custom(Basis):
    """Test functions given by a differentiable PyTorch function or module.

    Args:
        function: Maps points `(P, d)` to `(P, N)`, each row from its own point. Leave out the
            constant function. The parameters of a module become the basis's parameters.
        dim: The dimension d.
    """

    @built_on_cpu
    def __init__(self, function: Callable[[Tensor], Tensor], dim: int) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}.")
        dim = checks.whole_number("dim", dim)
        probe = torch.linspace(0.1, 0.9, 5 * dim, dtype=torch.float64).view(5, dim)
        with torch.no_grad():
            output = call_like(function, probe)
        if isinstance(output, Tensor) and (output.ndim != 2 or not output.shape[1]):
            raise ValueError(
                f"Given shape (5, {dim}), the basis function must return shape (5, N), not "
                f"{tuple(output.shape)}."
            )
        super().__init__(dim, getattr(output, "shape", (0,))[-1])
        checked_output("the basis function", output, probe, (5, self.num_functions))
        self.function = function

    def forward(self, points: Tensor) -> Tensor:
        self.check_points(points)
        flat = points.reshape(-1, self.dim)
        shape = (flat.shape[0], self.num_functions)
        values = checked_output("the basis function", call_like(self.function, flat), flat, shape)
        return values.reshape(*points.shape[:-1], self.num_functions)
