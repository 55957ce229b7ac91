"""Laws that are given by a density on an interval or a box."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.errors import warn_unconverged
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.marginals.base import Marginal, draw_indices
from torch_mcot.marginals.integration.cells import cell_rule, fit_cells, gauss_rule
from torch_mcot.marginals.integration.panels import Panels, fit_panels, pole_reach
from torch_mcot.marginals.uniform import UniformBox
from torch_mcot.running.log import logger

_FIRST_PANELS = 64  # Their 1024 nodes set the narrowest spike that is sure to be seen.
_LEAST_TAIL = 1e-3  # The fit is then good to 1e-15 of the whole mass.
_WORTH_A_WARNING = 1e-4  # A solve's usual tolerance. A smooth edge in 3D is resolved just within.
_HEADROOM = 1.25  # Over a cell's highest node. More rejects more draws; less could clip a peak.


class Density1D(Marginal):
    """The law on `[low, high]` whose density is proportional to `density`.

    The density is replaced, once, by polynomials on panels that are halved until they match it to
    rounding, so kinks and jumps are allowed, and so is a pole at an end. A spike narrower than a
    thousandth of the interval may be missed.

    Args:
        density: Maps a float64 tensor of points to non-negative values of the same shape.
    """

    dim = 1

    @built_on_cpu
    def __init__(self, density: Callable[[Tensor], Tensor], low: float, high: float) -> None:
        function = CheckedDensity("density", density)
        self.low, self.high = checks.finite_tensor("(low, high)", (low, high)).tolist()
        if self.low >= self.high:
            raise ValueError(f"low must be below high, but the interval is [{low}, {high}].")
        edges = np.linspace(self.low, self.high, _FIRST_PANELS + 1)
        poles = {end: pole_reach(end, self.high - self.low) for end in (self.low, self.high)}
        panels, error = fit_panels(function, edges, _LEAST_TAIL, poles)
        if not len(panels.radii):
            raise ValueError(f"density is zero everywhere on [{low}, {high}].")
        if not error <= 1e-6 * panels.masses.sum():
            raise ValueError(
                "density is too rough to integrate, or its integral is infinite. Compute it in "
                "float64, or tabulate it and use Samples(points, weights)."
            )
        self._middles, self._radii, self._series = panels.normalised()
        self.requires_grad = function.requires_grad or checks.any_tracked(low, high)

    @property
    def _panels(self) -> Panels:
        return Panels(self._middles, self._radii, self._series)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self.quantile(torch.rand(num_samples, 1, generator=generator, dtype=torch.float64))

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        points, weights = self._panels.rule(degree)
        return torch.from_numpy(points[:, None]), torch.from_numpy(weights)

    def quantile(self, levels: Tensor) -> Tensor:
        points = self._panels.quantile(levels.double().numpy(force=True).ravel())
        return torch.from_numpy(points).view(levels.shape)


class Density(Marginal):
    """The law on the box from `low` to `high` whose density is proportional to `function`.

    Edges, kinks and peaks are found and resolved. A peak narrower than about 1/2000 of the box in
    1D, 1/1000 in 2D or 1/200 in 3D may be missed.

    Args:
        function: Maps float64 points `(P, d)` to values `(P,)` that are not negative. In 2D and 3D
            it is kept for drawing samples, so it must not change.
        low: The lower corner `(d,)`, with d from 1 to 3; in 1D perhaps a number.
        high: The upper corner.

    Warns:
        ConvergenceWarning: The moments are accurate to less than 1e-4 of the law's width.
    """

    @built_on_cpu
    def __init__(self, function: Callable[[Tensor], Tensor], low: Any, high: Any) -> None:
        box = UniformBox(low, high)
        if box.dim > 3:
            raise ValueError(f"A Density has 1 to 3 dimensions, not {box.dim}. Pass draws instead.")
        self.low = box.low
        self.high = box.high
        self.dim = box.dim
        density = CheckedDensity("function", function)
        self._line = None
        if self.dim == 1:
            ends = float(self.low), float(self.high)
            self._line = Density1D(lambda x: torch.tensor(density(x.numpy()[:, None])), *ends)
        else:
            self._fit(density)
        self.requires_grad = density.requires_grad or box.requires_grad

    def _fit(self, density: "CheckedDensity") -> None:
        low, high = self.low.numpy(), self.high.numpy()
        cells, error = fit_cells(density, low, high)
        if not len(cells.masses):
            raise ValueError(
                "function is zero wherever it was tried. Give a box that fits its mass closely."
            )
        if not error <= 1e-2:
            raise ValueError("function is too rough to integrate, or its integral is infinite.")
        if error > _WORTH_A_WARNING:
            warn_unconverged(
                f"The moments of this Density are accurate to only about {error:.0e}: it has more "
                "edges or peaks than can be resolved.",
                stacklevel=4,
            )
        points, weights = cell_rule(density, cells, error)
        logger.info(
            "Density: %d cells, %d nodes, error %.0e.", len(cells.masses), len(points), error
        )
        self._points = torch.from_numpy(points.clip(low, high))
        self._weights = torch.from_numpy(weights)
        self._density = density
        self._lows = torch.from_numpy(cells.lows)
        self._widths = torch.from_numpy(cells.widths)
        self._ceilings = torch.from_numpy(_HEADROOM * cells.peaks)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        if self._line:
            return self._line.sample(num_samples, generator)
        # Rejection: points are drawn under a ceiling over each cell, and kept if under the density.
        volumes = self._ceilings * self._widths.prod(1)
        kept = torch.zeros(0, self.dim, dtype=torch.float64)
        while len(kept) < num_samples:
            count = 2 * (num_samples - len(kept)) + 1000
            cells = draw_indices(volumes, count, generator)
            levels = torch.rand(count, self.dim + 1, generator=generator, dtype=torch.float64)
            points = self._lows[cells] + self._widths[cells] * levels[:, 1:]
            is_under = levels[:, 0] * self._ceilings[cells] < torch.tensor(
                self._density(points.numpy())
            )
            if not is_under.any():
                raise ValueError("The function of this Density has changed. Build the law again.")
            kept = torch.cat([kept, points[is_under]])
        return kept[:num_samples]

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        if self._line:
            return self._line.quadrature(degree, axes)
        if len(axes) > 1:
            return self._points[:, list(axes)], self._weights
        values, weights = self._along_axes[axes[0]]
        return values[:, None], weights

    def gauss_rules(self, most_points: int) -> Iterator[tuple[Tensor, Tensor]]:
        """In 2D or 3D, the finest Gauss rule on its cells with about `most_points`, and the next.

        They resolve narrower functions than its own rule does, but not its edges as well.
        """
        finest = int(np.clip((most_points / len(self._lows)) ** (1 / self.dim), 3, 8))
        for order in finest, finest - 1:
            rule = gauss_rule(self._density, self._lows.numpy(), self._widths.numpy(), order)
            yield torch.from_numpy(rule[0]), torch.from_numpy(rule[1])

    @functools.cached_property
    def _along_axes(self) -> list[tuple[Tensor, Tensor]]:
        """The rule of each coordinate. It is short, since most cells share their nodes along it."""
        found = (column.unique(return_inverse=True) for column in self._points.T)
        return [(values, places.bincount(self._weights)) for values, places in found]

    def quantile(self, levels: Tensor) -> Tensor:
        return self._line.quantile(levels) if self._line else super().quantile(levels)

    def integrate(self, weighted_sum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        if self._line:
            return self._line.integrate(weighted_sum)
        return weighted_sum(self._points, self._weights)


class CheckedDensity:
    """A user's density as a function of NumPy arrays, which raises if a value is unusable.

    Attributes:
        requires_grad: Whether any of its values has required a gradient.
    """

    def __init__(self, name: str, function: Callable[[Tensor], Tensor]) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        self._name = name
        self._function = function
        self.requires_grad = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        output = self._function(torch.tensor(points, device="cpu"))
        self.requires_grad |= checks.any_tracked(output)
        values = checks.real_array(f"The value of {self._name}", output)
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise ValueError(
                f"{self._name} must return one value for each point: given shape {points.shape}, "
                f"it returned shape {values.shape}."
            )
        values = np.broadcast_to(values.ravel(), len(points))
        if points.ndim > 1 and points.shape[1] > 1 and np.isposinf(values).mean() < 0.01:
            values = np.where(np.isposinf(values), 0, values)  # A node has hit a pole.
        is_bad = ~(np.isfinite(values) & (values >= 0))
        if is_bad.any():
            raise ValueError(
                f"{self._name} must be finite and not negative, but at "
                f"{np.round(points[is_bad][0], 6)} it is {values[is_bad][0]:.6g}."
            )
        return values
