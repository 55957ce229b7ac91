"""The optimal cost as a differentiable function of the target moments."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, internals
from torch_mcot._support.errors import ConvergenceWarning, InfeasibleError
from torch_mcot.bases import Basis
from torch_mcot.bases.base import require_basis
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.constraints.weights import Weights, weight_function
from torch_mcot.costs import Cost
from torch_mcot.marginals import Gaussian, Marginal
from torch_mcot.nn import warm_starts
from torch_mcot.problems.problem import Problem
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.sequence import Sequence, WarmStart
from torch_mcot.solvers.settings import Settings


class MCOTLoss(Versioned, nn.Module):
    """Maps target moments `(..., N)` to the optimal cost `(...)`.

    Gradients reach the target and the parameters of the cost and the basis, by the envelope
    theorem. Second derivatives raise. Each element of the batch starts from its plan of the last
    call, and the solve runs in float64 whatever the target's dtype.

    Args:
        marginal: A law like the targets', which the first plans are drawn from. The default is the
            one that the basis was built for, or else the standard Gaussian.
        weights: As for `solve`, like `tolerance` and `seed`.

    Attributes:
        results: The `Result` of each element in the last call.

    Raises:
        InfeasibleError: No plan has an element's moments.

    Warns:
        ConvergenceWarning: An element's solve did not converge.
    """

    _format = declared.LOSS_MODULE
    _problem: Problem

    def __init__(
        self,
        basis: Basis,
        cost: Cost,
        num_marginals: int,
        num_particles: int,
        *,
        marginal: Marginal | None = None,
        weights: Weights = "fixed",
        tolerance: float = 2e-5,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_basis(basis)
        with warnings.catch_warnings():
            # The marginal's own moments are not used, so their accuracy does not matter.
            warnings.simplefilter("ignore", ConvergenceWarning)
            law = marginal or basis.marginal or Gaussian(torch.zeros(basis.dim))
            problem = Problem(law, num_marginals, basis, cost)
        self.basis, self.cost = basis, cost
        # Not a submodule, which would list the basis and the cost twice in `state_dict`.
        object.__setattr__(self, "_problem", problem)
        self.num_particles = checks.whole_number("num_particles", num_particles)
        self._adaptive = weight_function(weights) is not None
        problem.require_room(self.num_particles, self._adaptive)
        self._options: dict[str, Any] = {
            "weights": weights,
            "tolerance": checks.positive("tolerance", tolerance),
            "seed": checks.whole_number("seed", seed, 0),
        }
        self._warm: list[WarmStart] = []
        self.results: tuple[Result, ...] = ()

    def get_extra_state(self) -> Tensor:
        """The warm starts, for `state_dict`."""
        return warm_starts.pack(self._warm)

    def set_extra_state(self, state: Any) -> None:
        self._warm = warm_starts.unpack(state)

    @internals.not_compiled
    def forward(self, target: Tensor) -> Tensor:
        size = self.basis.num_functions
        checks.instance("target", target, Tensor, "Compute it with nn.Moments.")
        checks.floating_dtype("target", target.dtype)
        checks.last_axis("target", target, size)
        if internals.is_transforming():
            raise RuntimeError(
                "MCOTLoss does not work under torch.func. Use batch dimensions and backward()."
            )
        rows = target.reshape(-1, size).double()
        moments = checks.finite_tensor("target", target).view(-1, size)
        solved = []
        for index, each in enumerate(moments):
            try:
                solved.append(self._solve(each, index, target.device))
            except InfeasibleError as error:
                place = [
                    int(i)
                    for i in torch.unravel_index(torch.tensor(index), target.shape[:-1] or (1,))
                ]
                raise InfeasibleError(f"Element {place}: {error}", error.residual) from None
        self.results = tuple(result for result, _ in solved)
        self._warm[: len(solved)] = [plan for _, plan in solved]
        values = [self._lagrangian(*pair) for pair in zip(self.results, rows, strict=True)]
        total = torch.stack(values) if values else rows.sum(1)
        return _FirstOrder.apply(total).view(target.shape[:-1]).to(target.dtype)

    def _solve(self, target: Tensor, index: int, device: torch.device) -> tuple[Result, WarmStart]:
        """The result, and the warm start that it leaves."""
        warm = self._warm[index] if index < len(self._warm) else None
        sequence = Sequence(Settings.of(**self._options, device=device), warm=warm)
        result = sequence.with_new_target(self._problem.with_target(target), self.num_particles)
        assert sequence.warm is not None
        return result, sequence.warm

    def _lagrangian(self, result: Result, target: Tensor) -> Tensor:
        """The optimal cost, with the gradient of the Lagrangian at the fixed optimum."""
        positions, weights = result.positions, result.weights
        value = weights @ self.cost(positions)
        if torch.is_grad_enabled():
            tilt = result.multipliers @ target - weights @ result.potential(positions).mean(1)
            if result.confinement_active:
                bound = self._problem.stack(self._adaptive).blocks[CONFINEMENT]
                theta = bound.evaluate(positions)[:, 0]
                tilt = tilt - result.confinement_multiplier * (weights @ theta)
            value = value + (tilt - tilt.detach())
        return value


class _FirstOrder(torch.autograd.Function):
    """The identity, whose gradient cannot be differentiated again."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        # Tied to the value, so that a second derivative by anything it depends on comes this way.
        return _Refusal.apply(upstream, *ctx.saved_tensors)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, upstream: Tensor, value: Tensor) -> Tensor:
        return upstream.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> None:
        raise RuntimeError(
            "MCOTLoss has first derivatives only: the envelope theorem does not give second ones."
        )
