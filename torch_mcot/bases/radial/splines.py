"""Natural cubic splines that level off, the functions of `Radial` on the line."""

import functools
import math
from types import ModuleType
from typing import ClassVar

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.kernels.radial import splines
from torch_mcot.kernels.radial.splines import ACTIVE

# The rule of `gaussian_means` has this many points between neighbouring cuts, which are the knots
# and these standard scores. It is then good to rounding.
_GAUSS_POINTS = 12
_SCORES = np.linspace(-12, 12, 49)


class Splines(CompiledBasis):
    """J - 1 functions that, with the constant, span the natural cubic splines on J knots.

    The knots cut the line into J + 1 pieces. Between two knots a function is a cubic in
    `u = (x - left knot) / length`. Beyond an outer knot, `u` counts from that knot, and a function
    is linear in `u / sqrt(1 + u^2)`. So it is bounded, and has two continuous derivatives.

    Args:
        knots: Shape `(J,)`, rising.
        lengths: Shape `(J + 1,)`, one for each piece.
        cubics: Shape `(J + 1, 4, 4)`: for each piece, the coefficients by rising power of the four
            functions that are not zero on it.
    """

    kernels: ClassVar[ModuleType] = splines
    is_bounded = True
    knots: Tensor
    lengths: Tensor
    cubics: Tensor

    def __init__(self, knots: Tensor, lengths: Tensor, cubics: Tensor) -> None:
        super().__init__(1, len(knots) - 1)
        self.register_buffer("knots", knots)
        self.register_buffer("lengths", lengths)
        self.register_buffer("cubics", cubics)
        self._functions = _functions_of_pieces(len(knots)).clip(min=0)

    @classmethod
    def on_knots(cls, knots: Tensor) -> "Splines":
        """The natural B-splines but one. They level off over a distance of the knots' span."""
        span = knots[-1:] - knots[:1]
        lengths = torch.cat([span, knots.diff(), span])
        cubics = _natural_cubics((lengths / span).numpy())
        cubics[_functions_of_pieces(len(knots)) < 0] = 0
        return cls(knots, lengths, torch.from_numpy(cubics))

    def _tables(self) -> tuple:
        knots, lengths, cubics = self._arrays("knots", "lengths", "cubics")
        return splines.Tables(knots, lengths, cubics, self._functions)

    def forward(self, points: Tensor) -> Tensor:
        """Points `(..., 1)` to values `(..., N)`."""
        self.check_points(points)
        knots = self.knots.to(points)
        piece = (points >= knots).sum(-1, keepdim=True)
        u = (points - knots[(piece - 1).clamp_min(0)]) / self.lengths.to(points)[piece]
        t = torch.where((piece == 0) | (piece == len(knots)), u * (1 + u.square()).rsqrt(), u)
        a, b, c, d = self.cubics.to(points)[piece].squeeze(-3).unbind(-1)
        functions = torch.as_tensor(self._functions, device=points.device)[piece].squeeze(-2)
        zeros = points.new_zeros(*points.shape[:-1], self.num_functions)
        return zeros.scatter_add(-1, functions, a + t * (b + t * (c + t * d)))

    def widths_near(self, points: Tensor) -> Tensor:
        """The length `(P, 1)` of the nearest piece between knots, plus the distance to it."""
        knots = self.knots.to(points)
        beyond = (points - points.clamp(knots[0], knots[-1])).abs()
        return knots.diff()[torch.searchsorted(knots[1:-1], points.contiguous())] + beyond

    def gaussian_means(self, means: Tensor, covariances: Tensor, weights: Tensor) -> Tensor:
        """The means `(N,)` under C Gaussians with `means (C, 1)`, `covariances` and `weights`."""
        nodes, shares = map(torch.from_numpy, roots_legendre(_GAUSS_POINTS))
        grid = torch.from_numpy(_SCORES)
        # A Gaussian that is far wider than the knots' span must not step over the levelling off.
        distances = self.lengths[0] * 2.0 ** torch.arange(-1, 50, dtype=torch.float64)
        cuts = torch.cat([self.knots[0] - distances, self.knots, self.knots[-1] + distances])
        total = self.knots.new_zeros(self.num_functions)
        for rows in chunks(len(weights), (len(cuts) + len(grid)) * len(nodes)):
            deviations = covariances[rows].sqrt()
            own = ((cuts - means[rows]) / deviations[:, 0]).clamp(grid[0], grid[-1])
            edges = torch.cat([own, grid.expand(len(own), -1)], dim=1).sort().values[..., None]
            radii = edges.diff(dim=1) / 2
            scores = edges[:, :-1] + radii * (1 + nodes)
            masses = radii * shares * (-scores.square() / 2).exp() / math.sqrt(2 * math.pi)
            points = means[rows, None] + deviations * scores
            total += self.moments(
                points.view(-1, 1), (weights[rows, None, None] * masses).flatten()
            )
        return total


def _functions_of_pieces(num_knots: int) -> np.ndarray:
    """The functions `(J + 1, 4)` that are not zero on each piece, with -1 in unused places.

    The J natural B-splines sum to 1, so the middle one is left out.
    """
    numbers = np.insert(np.arange(num_knots - 1), num_knots // 2, -1)
    return np.lib.stride_tricks.sliding_window_view(
        np.pad(numbers, 2, constant_values=-1), ACTIVE
    ).copy()


def _natural_cubics(lengths: np.ndarray) -> np.ndarray:
    """For pieces of `lengths (J + 1,)`, the cubics `(J + 1, 4, 4)` of the natural B-splines.

    Piece `i` has those numbered `i - 2` to `i + 1`, of which the ones from 0 to J - 1 exist.
    """
    cubics = np.pad(_clamped_cubics(lengths[1:-1]), [(1, 1), (0, 0), (0, 0)])
    # Of the J + 2 B-splines, the outer two are shared among their neighbours so that no function
    # is curved at an outer knot.
    first, last = cubics[1], cubics[-2]
    at_end = functools.partial(np.dot, last)
    if len(lengths) == 3:  # Between two knots only the straight lines are left.
        first[1:3] = [[1, -1, 0, 0], [0, 1, 0, 0]]
    else:
        first[1:3] -= np.outer(first[1:3, 2] / first[0, 2], first[0])
        curvatures = at_end([0, 0, 1, 3])
        last[1:3] -= np.outer(curvatures[1:3] / curvatures[3], last[3])
    # The outer pieces go on with the value and the slope at their knot.
    cubics[0, 2:, :2] = first[1:3, :2] * [1, lengths[0] / lengths[1]]
    cubics[-1, :2, 0] = at_end([1, 1, 1, 1])[1:3]
    cubics[-1, :2, 1] = at_end([0, 1, 2, 3])[1:3] * lengths[-1] / lengths[-2]
    return cubics


def _clamped_cubics(gaps: np.ndarray) -> np.ndarray:
    """On each of the `gaps (J - 1,)` between knots, the cubics `(J - 1, 4, 4)` of its B-splines.

    It is the recurrence of Cox and de Boor, on coefficients. The outer knots count four times.
    """
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, 2), 5) / gaps[:, None]
    # The three knots up to each gap's left end, and the three beyond it, in the gap's coordinate.
    knots = np.pad(nearby.cumsum(1), [(0, 0), (1, 0)])
    knots = (knots - knots[:, 2:3])[..., None]
    cubics = np.zeros((len(gaps), 1, ACTIVE))
    cubics[..., 0] = 1
    for degree in range(1, ACTIVE):
        lows, highs = knots[:, 3 - degree : 3], knots[:, 3 : 3 + degree]
        rising = (np.roll(cubics, 1, axis=2) - lows * cubics) / (highs - lows)
        cubics = np.pad(rising, [(0, 0), (1, 0), (0, 0)]) + np.pad(
            cubics - rising, [(0, 0), (0, 1), (0, 0)]
        )
    return cubics
