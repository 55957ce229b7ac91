"""What one rung hands to its caller."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot.brackets.line.generation import ColumnGeneration


@dataclass(frozen=True)
class LineBound:
    """A lower bound, with the potentials and the plan that led to it.

    Attributes:
        value: The bound, with all allowances taken off; `-inf` if nothing can be said.
        is_proved: Whether every configuration was tried, so that the bound rests on no search.
        num_functions: The number of test functions.
        knots: For each slot, the rising knots of a potential that is linear between and beyond
            them, with its `values` there. It follows the quadratic spline that gave the bound.
        means: The means `(M,)` of those potentials under the laws.
        positions: The configurations `(K, M, 1)` of a plan that about meets the means of the test
            functions, with its `weights (K,)`.
    """

    value: float
    is_proved: bool
    num_functions: int
    knots: tuple[Tensor, ...]
    values: tuple[Tensor, ...]
    means: Tensor
    positions: Tensor
    weights: Tensor


def bound_of(columns: ColumnGeneration, value: float, is_proved: bool) -> LineBound:
    """The bound `value`, with the potentials and the last plan of `columns`."""
    space = columns.space
    all_knots, all_values, means = [], [], []
    for spline, coefficients in zip(space.of_slot, space.split(columns.coefficients), strict=True):
        grid = spline.grid
        inner = grid.points[spline.indices[0] : spline.indices[-1] + 1]
        margin = np.abs(inner).max() or 1.0  # One more knot at each end makes it constant beyond.
        knots = np.r_[inner[0] - margin, inner, inner[-1] + margin]
        values = spline.evaluate(coefficients, knots.clip(inner[0], inner[-1]))
        all_knots.append(torch.from_numpy(knots))
        all_values.append(torch.from_numpy(values))
        means.append(grid.weights @ np.interp(grid.nodes, knots, values))
    is_used = columns.weights > 0
    weights = columns.weights[is_used]
    return LineBound(
        value=value,
        is_proved=is_proved,
        num_functions=int(np.count_nonzero(space.masses)),
        knots=tuple(all_knots),
        values=tuple(all_values),
        means=torch.from_numpy(np.array(means)),
        positions=torch.from_numpy(columns.positions[is_used, :, None]),
        weights=torch.from_numpy(weights / weights.sum()),
    )
