"""Numbers that tell problems apart, users' own functions included."""

import contextlib

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.constraints.mass import MASS
from torch_mcot.constraints.moments import MOMENTS, MomentBlock
from torch_mcot.marginals import Marginal
from torch_mcot.problems import extremes
from torch_mcot.solvers.task import Task

Numbers = dict[str, np.ndarray]

# The relative difference up to which fingerprints agree. High powers magnify the rounding of a
# law's mean, which varies with the number of threads.
_SAME = 1e-6
_POWERS = 3, 4, 5, 6


def signature(task: Task) -> Numbers:
    """The problem near its center, as every checkpoint holds it. It can never change."""
    problem = task.problem
    shape = (3, problem.num_marginals, problem.dim)
    unit = torch.rand(shape, generator=generator_for(0), dtype=torch.float64) - 0.5
    probes = (problem.center + problem.scale * unit).to(task.device)
    point = probes[0, :2]
    function = task.settings.weight_function
    blocks = problem.stack(task.settings.adaptive, task.device).blocks
    values = {
        "marginal": torch.cat([problem.center, problem.scale]),
        "basis": point[:0],
        "target": torch.cat([problem.target / problem.norms, problem.target.new_ones(1)]),
        "cost": problem.cost.values_and_gradients(probes, probes.new_ones(3))[0],
        "confinement": point[:0],
        "weight function": function(unit[0, 0]) if function else point[:0],
    }
    for name, block in blocks.items():
        if name == CONFINEMENT and isinstance(block, MomentBlock):
            values[name] = block.basis.values(point) / block.target
        elif name == MOMENTS and isinstance(block, MomentBlock):
            values["basis"] = block.basis.values(point)
        elif name != MASS:
            table = torch.cat([block.values(probes[:, block.slots]), block.target[None]])
            values[f"constraint {name!r}"] = table / block.scale
    return {name: tensor.numpy(force=True) for name, tensor in values.items()}


def signature_differences(old: Numbers, new: Numbers, tolerance: float) -> list[str]:
    """The names of the parts in which two signatures differ, relative to their largest entry."""
    found = []
    for name in new | old:
        before, now = (each.get(name, np.zeros(0)) for each in (old, new))
        slack = tolerance * np.abs(now[np.isfinite(now)]).max(initial=0)
        if before.shape != now.shape or not np.allclose(before, now, tolerance, slack, True):
            found.append(name)
    return found


def fingerprint(task: Task) -> Numbers:
    """The problem all over its laws and far beyond them. Older checkpoints lack it.

    Each entry has a row of values, and one of the changes that rounding could explain.
    """
    problem = task.problem
    center, scale = problem.frame
    far = extremes.far_probes(center, scale)
    noise = torch.randn(far.shape, generator=generator_for(1), dtype=torch.float64)
    near = center + 1.5 * scale * noise
    probes = torch.cat([near, far]).to(task.device)
    stack = problem.stack(task.settings.adaptive, task.device)
    mixture = 2 + torch.arange(len(stack)).to(probes).cos()

    def rows(x: Tensor) -> tuple[Tensor, Tensor]:
        # The logarithmic growth of asinh keeps a huge row from hiding a change in a small one.
        errors = (stack.features(x) - stack.target.to(x)).asinh()
        return errors.nan_to_num(0, 0, 0) @ mixture, x

    cost = extremes.cost_function(problem.cost, probes)
    costs, gradients = extremes.evaluate_anywhere(cost, probes)
    # Rounding goes by the cost's slope too, where a large term is cancelled.
    sizes = 1e-3 * costs.abs() + (gradients * scale.to(probes)).abs().sum((1, 2))
    sums = extremes.evaluate_anywhere(rows, probes)[0]
    distinct = {id(law): law for law in problem.laws}
    moments = {key: _standard_moments(law) for key, law in distinct.items()}
    shapes = torch.cat([moments[id(law)] for law in problem.laws])
    values = {
        "cost": (costs, _SAME * sizes),
        "basis or constraint": (sums, torch.full_like(sums, _SAME * len(stack) ** 0.5)),
        "marginal": (shapes, _SAME * (1 + shapes.abs())),
    }
    return {name: torch.stack(pair).numpy(force=True) for name, pair in values.items()}


def fingerprint_differences(old: Numbers, new: Numbers) -> list[str]:
    """The names of the parts of an `old` fingerprint that the `new` one does not have."""
    found = []
    for name, before in old.items():
        now = new[name]
        if before.shape != now.shape:
            found.append(name)
            continue
        with np.errstate(invalid="ignore"):
            is_near = np.abs(before[0] - now[0]) <= np.fmax(before[1], now[1])
        if not (is_near | np.isclose(before[0], now[0], 1e-9, 0, equal_nan=True)).all():
            found.append(name)
    return found


def _standard_moments(law: Marginal) -> Tensor:
    """The skewness, kurtosis and so on of each axis; NaN for those that the law lacks."""
    center, scale = law.center_and_scale()
    moments = center.new_full((len(_POWERS), law.dim), torch.nan)
    with contextlib.suppress(ValueError):
        for row, power in enumerate(_POWERS):
            for axis in range(law.dim):
                nodes, weights = law.quadrature(power, [axis])
                moments[row, axis] = weights @ ((nodes[:, 0] - center[axis]) / scale[axis]) ** power
    return moments.flatten()
