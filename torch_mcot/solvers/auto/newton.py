"""Damped Newton steps on the constraint manifold.

Particles meet only through the constraints, so the Hessian of the Lagrangian has one block for each
particle. A step inverts those, and then solves one system of the size of the Gram matrix. It works
in the coordinates in which the KKT estimate's metric is 1, so that the damping is a pure number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.constraints.block import Columns
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.solvers.auto.descent import settle
from torch_mcot.solvers.objective import KKTEstimate, PlanObjective

_LEAST_DAMPING = 1e-9
_LOOSE = 30.0
_MOST_TRIES = 4
_MOST_NUMBERS = 2**24  # In the blocks of one rank.


@dataclass(frozen=True)
class Move:
    """A feasible `point` that is no dearer, and each particle's `damping` for the next step."""

    point: Tensor
    cost: float
    errors: Tensor
    damping: Tensor


def price(objective: PlanObjective) -> float:
    """About how many L-BFGS steps take as long as one Newton step; infinite if it cannot fit."""
    layout, rows = objective.layout, len(objective.stack)
    count, size, dim = layout.num_particles / layout.shards.count, *layout.shape[1:]
    width = size * dim
    if count * width**2 > _MOST_NUMBERS:
        return math.inf
    # In nanoseconds, as measured with the built-in kernels.
    pairs, functions = size * (size + 5 * dim), size * (8 + 1.5 * objective.stack.rows_per_slot)
    first_order = 300_000 + count * (pairs + functions + 15 * width)
    algebra = width * (width + rows) * (0.15 * width + 0.08 * rows + 4)
    return (
        2 * (5_000_000 + count * (width * pairs + 12 * (pairs + functions) + algebra)) / first_order
    )


def hessians(objective: PlanObjective, positions: Tensor, multipliers: Tensor) -> Tensor:
    """Of the reduced costs, shape `(K, M d, M d)`, from differences of their gradients."""
    count, size, dim = positions.shape
    step = objective.length * torch.finfo(positions.dtype).eps ** 0.5
    step = max(step, torch.finfo(positions.dtype).eps ** 0.75 * float(positions.abs().max()))
    stack = objective.stack

    def differences(gradient: Callable[[Tensor], Tensor], moves: Tensor) -> Tensor:
        # Few particles are moved every way in one call, whose start would outlast its work.
        shifts = torch.cat([torch.zeros_like(moves[:1]), moves * step]).view(
            len(moves) + 1, 1, -1, dim
        )
        parts = [positions + shifts[part] for part in chunks(len(shifts), 16 * positions.numel())]
        rows = torch.cat([gradient(part.flatten(0, 1)).view(part.shape) for part in parts])
        return rows[1:].sub_(rows[0]).div_(step)

    each = torch.eye(size * dim).to(positions).view(-1, size, dim)
    if all(block.is_pointwise for block in stack.blocks.values()):
        blocks = differences(lambda x: objective.cost_gradients(x, x.new_ones(len(x))), each)
        # No point feels another's potential, so all of them can move at once.
        own = differences(lambda x: objective.pulls(x, multipliers), torch.eye(dim).to(positions))
        blocks.view(size, dim, count, size, dim).diagonal(0, 0, 3).sub_(own.transpose(2, 3))
    else:
        blocks = differences(lambda x: objective.reduced(x, multipliers)[1], each)
    return blocks.flatten(2).transpose(0, 1)


class _Model:
    """The quadratic model of the Lagrangian at a feasible point."""

    def __init__(self, objective: PlanObjective, point: Tensor, kkt: KKTEstimate) -> None:
        self._objective, self._point, self._kkt = objective, point, kkt
        layout, constraint = objective.layout, objective.constraint
        positions, self.weights = layout.positions(point), layout.weights(point)
        self._root = kkt.metric.sqrt()
        self.reduced, gradients = objective.reduced(positions, kkt.multipliers)
        gradient = layout.chain(point, layout.weigh(point, gradients), self.reduced)
        self._gradient, root = gradient * self._root, layout.positions(self._root).flatten(1)
        blocks = hessians(objective, positions, kkt.multipliers)
        self._blocks = (blocks + blocks.mT).nan_to_num_(0, 0, 0).mul_(0.5)
        self._blocks.mul_((root * self.weights[:, None])[:, :, None]).mul_(root[:, None])
        # Inequalities keep the state that the KKT estimate found.
        self._active = constraint.active(kkt.multipliers)
        self._by_weights, self._weight_curvature = point.new_zeros(0, len(kkt.gram)), point[:0]
        if layout.weight_function is not None:
            root = layout.weight_parameters(self._root)
            slopes = layout.weight_slopes(point) * root
            self._by_weights = objective.stack.features(positions) * slopes[:, None]
            self._weight_curvature = self.reduced.abs() * root**2 * (2 / layout.num_particles)

    def _jacobian(self, rows: slice | Tensor) -> Tensor:
        """Of some particles, shape `(K, M d, R)`."""
        layout = self._objective.layout
        parts = layout.positions(self._point), self.weights, layout.positions(self._root)
        jacobian = self._objective.stack.jacobian(Columns(*(each[rows] for each in parts)))
        return jacobian.permute(2, 3, 1, 0).flatten(1, 2)

    def _invert(self, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Inverses with negative eigenvalues reflected; the particles that have any; and for those
        a `V (M d, M d)` such that `V V.T` is that part of the inverse.
        """
        blocks = self._blocks.clone()
        blocks.diagonal(0, 1, 2).add_(damping[:, None])
        factors, failed = torch.linalg.cholesky_ex(blocks)
        rows = failed.nonzero()[:, 0]
        factors[rows] = torch.eye(blocks.shape[1]).to(blocks)
        inverses = torch.cholesky_inverse(factors)
        values, axes = torch.linalg.eigh(blocks[rows])
        axes = axes * values.abs().maximum(damping[rows, None] / 2).rsqrt()[:, None]
        inverses[rows] = axes @ axes.mT
        return inverses, rows, axes * (values < 0)[:, None]

    def solve(self, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The move, the multipliers after it, and each particle's term of second order `(K,)`."""
        objective, kkt, active = self._objective, self._kkt, self._active
        layout, shards = objective.layout, objective.constraint.shards
        inverses, rows, negative = self._invert(damping)
        schur = inverses.new_zeros(len(active), len(active))
        for part in chunks(len(inverses), 4 * inverses.shape[1] * len(schur)):
            jacobian = self._jacobian(part)
            schur.addmm_(jacobian.flatten(0, 1).T, (inverses[part] @ jacobian).flatten(0, 1))
        # Where many plans are optimal, weights have no curvature, and need damping to the end.
        loose = damping[: len(self._weight_curvature)].clamp_min(_LOOSE * kkt.stationarity)
        softness = (self._weight_curvature + loose).reciprocal()
        schur.addmm_(self._by_weights.T * softness, self._by_weights)
        schur = shards.sum(schur)[active][:, active]
        num_negative = int(shards.sum(negative.any(1).sum()))
        if 0 < num_negative <= len(schur):
            # Constraints can hold a particle on a maximum. The exact model is then still convex
            # along them, if its Schur complement has as many negative eigenvalues as the blocks.
            columns = schur[:0]
            if len(rows):
                columns = (negative.mT @ self._jacobian(rows)).flatten(0, 1)[:, active]
            exact = schur - 2 * shards.sum(columns.T @ columns)
            unit = schur.diagonal().rsqrt()
            values = torch.linalg.eigvalsh((exact * unit * unit[:, None]).nan_to_num(0, 0, 0))
            if int((values < 0).sum()) == num_negative:
                schur = exact
                inverses[rows] -= 2 * negative @ negative.mT

        def divide(vector: Tensor) -> Tensor:
            moved = inverses @ layout.positions(vector).flatten(1)[..., None]
            return torch.cat([moved.flatten(), layout.weight_parameters(vector) * softness])

        free = divide(self._gradient)
        drift = layout.weight_parameters(free) @ self._by_weights
        for part in chunks(len(inverses), 4 * inverses.shape[1] * len(active)):
            own = layout.positions(free)[part].flatten()
            drift = drift + own @ self._jacobian(part).flatten(0, 1)
        change = torch.zeros_like(kkt.multipliers)
        change[active] = MultiplierSystem(schur).solve((kkt.residual - shards.sum(drift))[active])
        force = objective.constraint.pull(self._point, change) * self._root - self._gradient
        move = divide(force)
        moves = layout.positions(move).flatten(1)
        bends = (moves[:, None] @ self._blocks @ moves[..., None]).flatten() / 2
        return move * self._root, kkt.multipliers + change, bends


def step(
    objective: PlanObjective,
    point: Tensor,
    kkt: KKTEstimate,
    damping: Tensor,
) -> Move | None:
    """A step from the feasible `point` to another, if one is found.

    Each particle's damping follows how well the model foretold its own reduced cost, so a few hard
    particles do not slow the rest.
    """
    layout, shards = objective.layout, objective.constraint.shards
    model, positions = _Model(objective, point, kkt), layout.positions(point)
    eps = torch.finfo(point.dtype).eps
    for _ in range(_MOST_TRIES):
        move, multipliers, bends = model.solve(damping)
        before, gradients = objective.reduced(positions, multipliers)
        after = objective.reduced(positions + layout.positions(move), multipliers)[0]
        foretold = model.weights * (gradients * layout.positions(move)).sum((1, 2)) + bends
        noise = 64 * eps * (abs(kkt.cost) + kkt.size + float(multipliers.abs().sum()))
        surprise = (model.weights * (after - before - noise) - foretold).nan_to_num(torch.inf)
        typical = shards.sum(foretold.abs().sum()) / layout.num_particles
        poor = surprise > 0.75 * foretold.abs() + 0.05 * typical
        good = surprise < 0.4 * foretold.abs() + 0.02 * typical
        layout.positions(move)[surprise > foretold.abs() + 0.3 * typical] = 0
        landed = settle(objective, point + move, kkt)
        if landed is not None:
            cost, _, residual = objective.measure(landed)
            rise = float(cost - multipliers @ (residual - kkt.residual)) - kkt.cost
            if rise <= noise:
                factors = torch.where(poor, 4.0, torch.where(good, 0.25, 1.0)).to(damping)
                return Move(
                    landed,
                    float(cost),
                    objective.constraint.violation(residual),
                    (damping * factors).clamp_min(_LEAST_DAMPING),
                )
        damping = damping * torch.where(poor, 16.0, 4.0).to(damping)
    return None
