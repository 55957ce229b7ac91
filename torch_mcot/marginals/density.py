"""A one-dimensional law given by its density."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.special import roots_legendre
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.marginals.base import Marginal

_ORDER = 16
_FIRST_PANELS = 64
_MOST_PANELS = 20_000
_MOST_HALVINGS = 44


class Density1D(Marginal):
    """The law on `[low, high]` whose density is proportional to `density`.

    The density is replaced, once, by polynomials on panels that are halved until they match it to
    rounding, so kinks and jumps are allowed. A spike narrower than a thousandth of the interval
    may be missed.

    Args:
        density: Maps a float64 tensor of points to non-negative values of the same shape.
    """

    dim = 1

    @built_on_cpu
    def __init__(self, density: Callable[[Tensor], Tensor], low: float, high: float) -> None:
        if not callable(density):
            raise TypeError(f"density must be a function, not {type(density).__name__}.")
        self.low, self.high = checks.finite_tensor("(low, high)", (low, high)).tolist()
        if self.low >= self.high:
            raise ValueError(f"low must be below high, but the interval is [{low}, {high}].")
        self._middles, self._radii, series = _fit_panels(density, self.low, self.high)
        masses = 2 * self._radii * series[:, 0]
        self._series = series * self._radii[:, None] / masses.sum()
        self._cumulative = np.concatenate([[0.0], masses.cumsum() / masses.sum()])

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        return self.quantile(torch.rand(num_samples, 1, generator=generator, dtype=torch.float64))

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        nodes, weights = roots_legendre((degree + _ORDER) // 2 + 1)
        points = self._middles[:, None] + self._radii[:, None] * nodes
        masses = (legendre.legval(nodes, self._series.T) * weights).clip(min=0).ravel()
        return torch.from_numpy(points.reshape(-1, 1)), torch.from_numpy(masses / masses.sum())

    def quantile(self, levels: Tensor) -> Tensor:
        flat = levels.numpy(force=True).ravel()
        panel = (np.searchsorted(self._cumulative, flat) - 1).clip(0, len(self._radii) - 1)
        wanted = flat - self._cumulative[panel]
        slope, mass = self._series.T[:, panel], legendre.legint(self._series.T, lbnd=-1)[:, panel]
        share = wanted / np.diff(self._cumulative)[panel].clip(min=1e-300)
        low, high, t = np.full_like(flat, -1), np.ones_like(flat), 2 * share.clip(0, 1) - 1
        for _ in range(60):  # Newton's method, with bisection wherever it leaves the bracket.
            excess = legendre.legval(t, mass, tensor=False) - wanted
            if (np.abs(excess) <= 2e-16).all():
                break
            low, high = np.where(excess < 0, t, low), np.where(excess < 0, high, t)
            newton = t - excess / legendre.legval(t, slope, tensor=False).clip(min=1e-300)
            t = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return torch.from_numpy(self._middles[panel] + self._radii[panel] * t).view(levels.shape)


def _evaluate(density: Callable[[Tensor], Tensor], points: np.ndarray) -> np.ndarray:
    flat = points.flatten()
    values = torch.as_tensor(density(torch.tensor(flat)), dtype=torch.float64).numpy(force=True)
    if values.shape not in ((), flat.shape):
        raise ValueError(
            f"density must return one value for each point: given shape {flat.shape}, it "
            f"returned shape {values.shape}."
        )
    values = np.broadcast_to(values, flat.shape)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        raise ValueError(
            f"density must be finite and not negative, but at {flat[bad][0]:.6g} it is "
            f"{values[bad][0]:.6g}."
        )
    return values.reshape(points.shape)


def _fit_panels(
    density: Callable[[Tensor], Tensor], low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middles, half-widths and Legendre series of the panels that carry mass, left to right."""
    nodes, weights = roots_legendre(_ORDER)
    transform = legendre.legvander(nodes, _ORDER - 1) * weights[:, None] * (np.arange(_ORDER) + 0.5)
    # A jump between the outermost node and the edge shows only at the edge itself.
    edges = np.array([-1.0, 1.0]) * (1 - 1e-9)
    at_edges = legendre.legvander(edges, _ORDER - 1).T
    radius = (high - low) / (2 * _FIRST_PANELS)
    rounding = np.finfo(float).eps * max(abs(low), abs(high))
    middles = low + radius * np.arange(1, 2 * _FIRST_PANELS, 2)
    kept, mass = [], 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        series = _evaluate(density, middles[:, None] + radius * nodes) @ transform
        last = halvings == _MOST_HALVINGS or radius < 1000 * rounding
        probes = (middles[:, None] + radius * edges).clip(low + 2 * rounding, high - 2 * rounding)
        misfit = np.abs(_evaluate(density, probes) - series @ at_edges).max(1)
        mass = max(mass, 2 * radius * series[:, 0].sum())
        done = last | (misfit * radius <= (1e-15 + 10 * rounding / (high - low)) * mass)
        kept.append(np.column_stack([middles, np.full_like(middles, radius), series])[done])
        radius /= 2
        middles = np.concatenate([middles[~done] - radius, middles[~done] + radius])
        if not len(middles):
            break
        if len(middles) > _MOST_PANELS:
            raise ValueError(
                "density is too rough to integrate. Compute it in float64, or tabulate it and use "
                "Samples(points, weights)."
            )
    panels = np.concatenate(kept)
    panels = panels[panels[:, 2] > 0]
    if not len(panels):
        raise ValueError(f"density is zero everywhere on [{low}, {high}].")
    panels = panels[panels[:, 0].argsort()]
    return panels[:, 0], panels[:, 1], panels[:, 2:]
