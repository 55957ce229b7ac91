"""The SCE potential, in the gauge where it vanishes at infinity."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.chem.density.extent import Cells
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.constraints.layout import Layout, Measure
from torch_mcot.constraints.moments import MOMENTS, MomentBlock
from torch_mcot.constraints.plans import PlanConstraint
from torch_mcot.constraints.stack import Stack
from torch_mcot.problems.problem import Problem
from torch_mcot.solvers.landscape import Landscape
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.search.candidates import Region, relax

_TAIL = (1e-2, 2e-3)  # Electrons outside the distances at which the tail begins and has taken over.
_NUM_TRIED = 128
_NUM_KEPT = 32


class Potential:
    """The derivative of V_ee by the density, at points `(P, 3)`.

    Where there are electrons it is the multipliers' sum of test functions, which fixes it up to a
    constant. The constant follows from the rule that sending one electron to infinity leaves the
    reduced cost unchanged. In the tail, where the test functions know nothing, the potential is
    the least reduced cost of the other electrons plus their repulsion, which falls as (M - 1) / r.
    """

    def __init__(self, problem: Problem, law: ElectronLaw, result: Result) -> None:
        positions, weights = result.positions.cpu(), result.weights.cpu()
        self._law, self._constraint = law, problem.constraint(len(weights), device=weights.device)
        derivatives = {
            MOMENTS: result.multipliers.cpu(),
            CONFINEMENT: weights.new_tensor([result.confinement_multiplier]),
        }
        self._multipliers = self._constraint.stack.multipliers(derivatives)
        landscape = Landscape(problem.cost, self._constraint, float(problem.scale.mean()))
        # A stack takes the mean over its points, so an ion's multipliers shrink with its size.
        size = problem.num_marginals - 1
        stack = Stack(self._constraint.stack.blocks.values(), size)
        ionised = replace(landscape, constraint=PlanConstraint(stack, Layout((1, size, 3), None)))
        multipliers = self._multipliers * size / (size + 1)

        reach, order = law.distance_to_nuclei(positions).sort(1)
        loosest = reach[:, -1].argsort(descending=True)[:_NUM_TRIED]
        ions = positions.take_along_dim(order[:, :-1, None], 1)[loosest]
        region = Region(Measure(positions, weights))
        relaxed, values = relax(ionised, ions, multipliers, region)
        self._ions = torch.cat([relaxed[values.argsort()[:_NUM_KEPT]], ions[:_NUM_KEPT]])
        values = ionised.reduced(self._ions, multipliers)[0]
        self._excitations = values - values.min()
        self._shift = weights @ landscape.reduced(positions, self._multipliers)[0] - values.min()

        distances, order = law.distances.sort(descending=True)
        outside = law.weights[order].cumsum(0) * problem.num_marginals
        near, far = distances[torch.searchsorted(outside, outside.new_tensor(_TAIL))]
        # Beside a much wider atom, a narrow one's density ends long before the molecule's does.
        cells = Cells.of(law.points.numpy(), law.weights.numpy(), law.nuclei.numpy())
        own = torch.from_numpy(cells.radii_beyond(_TAIL[1] / problem.num_marginals))
        shares = (2 * own / far).clamp(1e-9, 1)
        self._near, self._far = shares * near, shares * far

    def __call__(self, points: Tensor) -> Tensor:
        nuclei, depth = self._law.nuclei, points.new_ones(len(points))
        nears, fars = self._near.expand(len(nuclei)), self._far.expand(len(nuclei))
        for nucleus, near, far in zip(nuclei, nears, fars, strict=True):
            width = (far - near).clamp_min(1e-3 * far)
            depth = depth.minimum(((points - nucleus).norm(dim=1) - near) / width).clamp_min(0)
        share, values = depth**2 * (3 - 2 * depth), points.new_zeros(len(points))
        inner, outer = share < 1, share > 0
        values[inner] += (1 - share[inner]) * self._body(points[inner])
        values[outer] += share[outer] * self._tail(points[outer])
        return values

    def _body(self, points: Tensor) -> Tensor:
        stack, total = self._constraint.stack, points.new_zeros(len(points))
        for name, coefficients in stack.by_block(self._multipliers).items():
            if isinstance(block := stack.blocks[name], MomentBlock):
                total = total + block.basis.combination(points, coefficients)
        return total / stack.num_marginals + self._shift

    def _tail(self, points: Tensor) -> Tensor:
        values, electrons = [], self._ions.flatten(0, 1)
        for rows in chunks(len(points), len(electrons)):
            distances = torch.cdist(points[rows], electrons).unflatten(1, self._ions.shape[:2])
            values.append((distances.reciprocal().sum(2) + self._excitations).amin(1))
        return torch.cat(values)
