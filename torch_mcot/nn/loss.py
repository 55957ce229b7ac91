"""The optimal cost as a differentiable function of the target moments."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks
from torch_mcot._support.errors import InfeasibleError, without_convergence_warnings
from torch_mcot._support.precision import built_on_cpu, returned, undo_casts, widened
from torch_mcot.bases import Basis
from torch_mcot.bases.base import require_basis
from torch_mcot.constraints.weights import Weights, weight_function
from torch_mcot.costs import Cost
from torch_mcot.marginals import Gaussian
from torch_mcot.marginals.base import weighted_frame
from torch_mcot.nn.batches import check_floating, warn_of_learned_laws
from torch_mcot.nn.moments import unrounded
from torch_mcot.nn.operators import Tensors
from torch_mcot.nn.optimum.envelope import empty_plans, first_order, optimal_plans
from torch_mcot.nn.optimum.framing import Framed, Framer, with_fitting_law
from torch_mcot.nn.optimum.warm_starts import WarmStartTable
from torch_mcot.nn.state import pack
from torch_mcot.problems.problem import Problem
from torch_mcot.running.log import logger
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.warm_starts import WarmStart, WarmStartedSolver


class MCOTLoss(Versioned, nn.Module):
    """Maps target moments `(..., N)` to the optimal cost `(...)`.

    Gradients reach the target and the parameters of the cost and the basis, by the envelope
    theorem. Second derivatives raise. Each element of the batch starts from its plan of the last
    call, and the solve runs in float64 whatever the target's dtype.

    Args:
        marginal: A law like the targets', which the first plans are drawn from. The default is the
            one that the basis was built for, or else the standard Gaussian. With a polynomial basis
            it is moved to each target's mean and scale.
        weights: As for `solve`, like `tolerance` and `seed`.

    Attributes:
        results: The `Result` of each element in the last call.

    Raises:
        InfeasibleError: No plan has an element's moments.

    Warns:
        ConvergenceWarning: An element's solve did not converge, or its dtype is too coarse to hold
            its higher moments.
    """

    _format = declared.LOSS_MODULE
    _problem: Problem

    @built_on_cpu
    def __init__(
        self,
        basis: Basis,
        cost: Cost,
        num_marginals: int,
        num_particles: int,
        *,
        marginal: Any = None,
        weights: Weights = "fixed",
        tolerance: float = 2e-5,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_basis(basis)
        with without_convergence_warnings():
            # The marginal's own moments are not used, so their accuracy does not matter.
            law = basis.marginal if marginal is None else marginal
            law = Gaussian(torch.zeros(basis.dim)) if law is None else law
            problem = Problem(law, num_marginals, basis, cost)
        warn_of_learned_laws(basis.marginal, problem.marginal)
        self.basis = basis
        self.cost = problem.cost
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
        self._warm: list[WarmStart | None] = []
        self.results: tuple[Result, ...] = ()

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.num_particles, self._problem.num_marginals, self.basis.dim

    @cached_property
    def _framer(self) -> Framer:
        return Framer(self._problem)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_framer"}

    def _warm_start_table(self) -> WarmStartTable:
        multipliers = len(self._problem.stack(self._adaptive))
        return WarmStartTable(self._shape, self.basis.num_functions, multipliers, self._adaptive)

    def get_extra_state(self) -> Tensor:
        """The warm starts, for `state_dict`."""
        return self._warm_start_table().pack(self._warm)

    def set_extra_state(self, state: Any) -> None:
        self._warm = self._warm_start_table().unpack(state)

    def forward(self, target: Tensor) -> Tensor:
        check_floating("target", target, "Compute it with nn.Moments.")
        checks.last_axis("target", target, self.basis.num_functions)
        undo_casts(self)
        moments = widened(target)
        precision = target.dtype
        exact = unrounded(target)
        if exact is not None and not self._framer.keeps_three_digits(exact.detach(), precision):
            moments = exact
            precision = exact.dtype
        layer = pack(self, moments.device)
        given = moments.detach(), layer.constants.detach(), layer.handle, precision
        positions, weights, multipliers, confinement = optimal_plans(*given, *self._shape)
        # The Lagrangian at the fixed optimum has the optimal cost's gradient.
        potentials = (self.basis(positions) * multipliers[..., None, None, :]).sum(-1).mean(-1)
        if self._adaptive:
            potentials = potentials + confinement[..., None] * self._theta(positions)
        constraint_terms = (multipliers * moments).sum(-1) - (weights * potentials).sum(-1)
        value = (weights * self.cost(positions)).sum(-1) + (
            constraint_terms - constraint_terms.detach()
        )
        return returned(first_order(value), target)

    def _theta(self, positions: Tensor) -> Tensor:
        """The mean of the confining function over each configuration."""
        theta: Any = self._problem._theta
        return theta(positions)[..., 0].mean(-1)

    def solve_batch(self, target: Tensor, precision: torch.dtype) -> Tensors:
        """The positions, weights, multipliers and confinement's multiplier for a float64 `target`.

        This is what the layer's operator runs. Call the layer instead.
        """
        batch = target.shape[:-1]
        solved = []
        rows = checks.finite_tensor("target", target).view(batch.numel(), target.shape[-1])
        for index, each in enumerate(rows):
            try:
                solved.append(self._solve(each, index, target.device, precision))
            except InfeasibleError as error:
                place = [int(i) for i in torch.unravel_index(torch.tensor(index), batch or (1,))]
                raise InfeasibleError(f"Element {place}: {error}", error.residual) from None
        self.results = tuple(result for result, _ in solved)
        self._warm[: len(solved)] = [plan for _, plan in solved]
        found = empty_plans(target, self._shape)
        for index, result in enumerate(self.results):
            fields: tuple[Any, ...] = result.positions, result.weights, result.multipliers
            for whole, part in zip(found, (*fields, result.confinement_multiplier), strict=True):
                whole.view(-1, *whole.shape[len(batch) :])[index] = part
        return found

    def _solve(
        self, target: Tensor, index: int, device: torch.device, precision: torch.dtype
    ) -> tuple[Result, WarmStart]:
        """The result, and the warm start that it leaves."""
        framed = self._framer(target, precision)
        warm = self._warm[index] if index < len(self._warm) else None
        settings = Settings.of(**self._options, device=device)
        solver = WarmStartedSolver(settings, warm=warm and _aligned(warm, framed), in_loop=True)
        try:
            result = solver.with_new_target(framed.problem, self.num_particles)
        except InfeasibleError:
            logger.info("Element %d has no start from the marginal: trying a fitted law.", index)
            other = with_fitting_law(framed.problem, self._shape[0] * self._shape[1])
            if other is None:
                raise
            result = solver.with_new_target(other, self.num_particles)
        if framed.matrix is not None:
            multipliers = result.multipliers @ framed.matrix.to(device)
            given = target.to(device)
            result = replace(result, multipliers=multipliers, target=given, basis=self.basis)
        assert solver.warm is not None
        return result, solver.warm


def _aligned(warm: WarmStart, framed: Framed) -> WarmStart:
    """`warm`, moved to the mean and the scale of its new target."""
    count = len(framed.problem.target)
    if len(warm.searched) != count:  # Other moments are left out than were.
        warm = WarmStart(warm.positions, warm.weights, framed.problem.target + torch.inf)
    if framed.frame is None:
        return warm
    positions = warm.positions.cpu()
    center, scale = framed.frame
    shares = warm.weights.cpu().repeat_interleave(positions.shape[1]) / positions.shape[1]
    mean, covariance = weighted_frame(positions.flatten(0, 1), shares / shares.sum())
    stretch = (scale / covariance.diagonal().sqrt()).where(scale.isfinite(), 1)
    return replace(
        warm, positions=center.where(center.isfinite(), mean) + stretch * (positions - mean)
    )
