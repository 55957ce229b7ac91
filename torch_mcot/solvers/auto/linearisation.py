"""The optimality conditions of a plan, linearised particle by particle, for `manifold.newton`.

The arrays here are tensors or NumPy's, whichever kind the metric is given as.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mcot._support.arrays import Array, join, lift, like
from torch_mcot._support.dispatch import chunks
from torch_mcot.constraints.block import Columns
from torch_mcot.solvers.objective import PlanObjective


class ParticleCoordinates:
    """Coordinates in which a diagonal `metric` is 1, so that a damping is a pure number.

    A vector has shape `(n, K)`, with a column for each particle: its `M d` coordinates, and then
    its weight parameter if the weights adapt.

    Attributes:
        width: `M d`.
        root: The square root `(n, K)` of the metric, and `position_root` its part `(K, M, d)`.
    """

    def __init__(self, objective: PlanObjective, metric: Array) -> None:
        self._layout = layout = objective.layout
        self.width = layout.shape[1] * layout.shape[2]
        root = metric**0.5
        self.root = self._by_particle(root)
        self.position_root = lift(layout.positions(root))

    def _by_particle(self, flat: Array) -> Array:
        positions = self._layout.positions(flat).reshape(-1, self.width)
        weights = self._layout.weight_parameters(flat).reshape(-1, len(positions))
        columns = join([positions.T, weights])
        return like(lift(columns).contiguous(), columns)

    def of_gradient(self, gradient: Tensor) -> Array:
        """A gradient by the flat point, in these coordinates."""
        return self._by_particle(like(gradient, self.root)) * self.root

    def displacement(self, move: Array) -> Tensor:
        """What a `move` in these coordinates adds to the flat point."""
        step = move * self.root
        return lift(join([step[: self.width].T.reshape(-1), step[self.width :].reshape(-1)]))


class Linearisation:
    """The derivatives of the Lagrangian at `point` and `multipliers`, in `coordinates`.

    Args:
        active: Which constraints `(R,)` count. The others are inequalities that are slack.

    Attributes:
        reduced: Each particle's reduced cost `(K,)`: its cost less its potential.
        force: The Lagrangian's gradient `(n, K)`, negated.
    """

    def __init__(
        self,
        objective: PlanObjective,
        coordinates: ParticleCoordinates,
        point: Tensor,
        multipliers: Tensor,
        active: Array,
    ) -> None:
        layout = objective.layout
        self._objective = objective
        self._coordinates = coordinates
        self._multipliers = multipliers
        self._active = slice(None) if active.all() else active
        self._slopes = None  # Of the adaptive weights, by their coordinates.
        if layout.weight_function is not None:
            self._slopes = self._own(layout.weight_slopes(point)) * coordinates.root[-1]
        self.positions = layout.positions(point)
        self.weights = layout.weights(point)
        reduced, gradients = objective.reduced(self.positions, multipliers)
        self.reduced = self._own(reduced)
        gradient = layout.chain(point, layout.weigh(point, gradients), reduced)
        self.force = -coordinates.of_gradient(gradient)

    def _own(self, tensor: Tensor) -> Array:
        return like(tensor, self._coordinates.root)

    def fill_hessians(self, out: Array) -> None:
        """Write each particle's block of the Hessian to `out (n, n, K)`.

        The mixed derivatives by a weight and its positions are left out. They vanish at an optimum,
        and away from it they make the blocks of light particles indefinite.
        """
        root, width = self._coordinates.root, self._coordinates.width
        blocks = out[:width, :width]
        found = hessians(self._objective, self.positions, self._multipliers)
        blocks[:] = self._own(found.permute(1, 2, 0))
        blocks *= root[:width, None]
        blocks *= root[:width] * self._own(self.weights)
        if self._slopes is not None:  # Weights are squares of their parameters.
            out[:-1, -1] = out[-1, :-1] = 0
            out[-1, -1] = self.reduced * root[-1] ** 2 * (2 / self._objective.layout.num_particles)

    def fill_jacobian(self, out: Array, rows: slice = slice(None)) -> None:
        """Write the active columns of `J.T` for the particles `rows` to `out (n, R, K)`."""
        stack = self._objective.stack
        positions = self.positions[rows]
        columns = Columns(positions, self.weights[rows], self._coordinates.position_root[rows])
        jacobian = self._own(stack.jacobian(columns).permute(3, 1, 0, 2))[:, :, self._active]
        out[: self._coordinates.width].reshape(jacobian.shape)[:] = jacobian
        if self._slopes is not None:
            out[-1] = self._own(stack.features(positions)).T[self._active] * self._slopes[rows]


def hessians(objective: PlanObjective, positions: Tensor, multipliers: Tensor) -> Tensor:
    """The Hessians `(K, M d, M d)` of the reduced costs, from differences of their gradients."""
    count, size, dim = positions.shape
    eps = torch.finfo(positions.dtype).eps
    step = max(objective.length * eps**0.5, eps**0.75 * float(positions.abs().max()))

    def differences(gradient: Callable[[Tensor], Tensor], width: int) -> Tensor:
        """Along each of `width` coordinates: those of a particle, or those of all its points."""
        shifts = positions.new_zeros(width + 1, width)
        shifts.diagonal().fill_(step)
        shifts = shifts.view(width + 1, 1, -1, dim)
        # Few particles are moved every way in one call, whose overhead would outlast its work.
        parts = [positions + shifts[part] for part in chunks(width + 1, 16 * positions.numel())]
        rows = join([gradient(part.flatten(0, 1)).view(part.shape) for part in parts])
        return rows[:-1].sub_(rows[-1]).div_(step)

    if all(block.is_pointwise for block in objective.stack.blocks.values()):
        blocks = differences(lambda x: objective.cost_gradients(x, x.new_ones(len(x))), size * dim)
        # No point feels another's potential, so all of them can move at once.
        own = differences(lambda x: objective.pulls(x, multipliers), dim)
        blocks.view(size, dim, count, size, dim).diagonal(0, 0, 3).sub_(own.transpose(2, 3))
    else:
        blocks = differences(lambda x: objective.reduced(x, multipliers)[1], size * dim)
    return blocks.flatten(2).transpose(0, 1)
