"""Laws on the line that are known by their density, with tails and poles."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from torch_mcot._support.errors import warn_unconverged
from torch_mcot.marginals.base import Marginal, require_settled_tails
from torch_mcot.marginals.integration import tails
from torch_mcot.marginals.integration.panels import Panels, fit_panels, pole_reach
from torch_mcot.running.log import logger

LANDMARK_LEVELS = np.array([0.001, 0.02, 0.16, 0.33, 0.5, 0.67, 0.84, 0.98, 0.999])

_LEAST_TAIL = 1e-290  # Near the smallest normal float64.
_MOST_DOUBLINGS = 480  # Of the distance into a tail. Squares of the points must stay finite.
_NEAREST_TO_ZERO = 1e-30  # Of the width. Nearer to a pole at 0 costs panels, and changes no moment.
# Tails that the mean of a user's function sees. It must be nearly the same with both.
_DEEP_TAIL, _SHALLOW_TAIL = 1e-60, 1e-40


class Continuous(Marginal):
    """A law on the line between `low` and `high`, which may be infinite.

    Its density is fitted with panels, once they are needed, to about 1e-12 of the mass of each
    tail. Moments and quantiles come from those, and draws are quantiles at random levels.
    """

    dim = 1
    low: float
    high: float

    @abstractmethod
    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of the normalised density at `points (n,)` between the ends."""

    @abstractmethod
    def landmarks(self) -> np.ndarray:
        """Points that show where the mass lies, such as the quantiles at `LANDMARK_LEVELS`."""

    def poles(self) -> list[float]:
        """The points at which the density may be infinite."""
        return [end for end in (self.low, self.high) if math.isfinite(end)]

    def from_tail(self, masses: np.ndarray, is_upper: bool) -> np.ndarray:
        """The points with `masses (n,)` below them or, if `is_upper`, above them."""
        if is_upper:
            return -self._panels.mirrored().quantile(masses)
        return self._panels.quantile(masses)

    def quantile(self, levels: Tensor) -> Tensor:
        return self._quantile(levels, is_upper=False)

    def upper_quantile(self, masses: Tensor) -> Tensor:
        return self._quantile(masses, is_upper=True)

    def _quantile(self, levels: Tensor, is_upper: bool) -> Tensor:
        flat = levels.double().numpy(force=True).ravel()
        points = np.full(len(flat), np.nan)
        for is_own, masses, from_top in (
            (flat <= 0.5, flat, is_upper),
            (flat > 0.5, 1 - flat, not is_upper),
        ):
            points[is_own & (masses == 0)] = self.high if from_top else self.low
            is_inside = is_own & (masses > 0)
            with np.errstate(all="ignore"):
                points[is_inside] = self.from_tail(masses[is_inside], from_top)
        return torch.from_numpy(points.clip(self.low, self.high)).view(levels.shape)

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        levels = torch.rand(num_samples, 1, generator=generator, dtype=torch.float64, device="cpu")
        return self.quantile(levels.clamp_min(2.0**-54))

    @functools.cached_property
    def highest_moment(self) -> float:  # type: ignore[override]
        is_unbounded = math.isinf(self.low), math.isinf(self.high)
        return tails.highest_moment(self._sizes, self._panels.masses, is_unbounded)

    def quadrature(self, degree: int, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
        order = min(degree, self.highest_moment)
        return self._rule(tails.needed_for(self._sizes, self._panels.masses, order), degree)

    def rule_for_functions(self, degree: int) -> tuple[Tensor, Tensor]:
        return self._rule(tails.holding(self._panels.masses, _DEEP_TAIL), degree)

    def integrate(self, weighted_sum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        shallow, deep = (
            weighted_sum(*self._rule(tails.holding(self._panels.masses, tail), 0))
            for tail in (_SHALLOW_TAIL, _DEEP_TAIL)
        )
        require_settled_tails(shallow, deep)
        return super().integrate(weighted_sum)

    def _rule(self, chosen: slice, degree: int) -> tuple[Tensor, Tensor]:
        points, weights = self._panels.selected(chosen).rule(degree)
        return torch.from_numpy(points[:, None]), torch.from_numpy(weights)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """How far the outer edge of each panel is from the median, in interquartile ranges."""
        lower, median, upper = self._panels.quantile(np.array([0.25, 0.5, 0.75]))
        offsets = self._panels.middles - median
        return (offsets + np.sign(offsets) * self._panels.radii) / ((upper - lower) or 1.0)

    def _density(self, points: np.ndarray) -> np.ndarray:
        """Zero where its formula breaks down, which the check of the total mass would show."""
        return np.nan_to_num(np.exp(self.log_density(points)), posinf=0)

    @functools.cached_property
    def _panels(self) -> Panels:
        with np.errstate(all="ignore"):
            edges, poles = self._first_edges()
            panels, error = fit_panels(self._density, edges, _LEAST_TAIL, poles)
        mass = panels.masses.sum()
        logger.info("Fitted a density with %d panels, which hold %.12g.", len(panels.radii), mass)
        if not abs(mass - 1) < 0.01:
            raise ValueError(
                f"The density of this law integrates to {mass:.6g}, not to 1, so it cannot be "
                "trusted. Pass draws of the law, or marginals.Density(function, low, high)."
            )
        if (error := max(error, abs(mass - 1))) > 1e-6:
            warn_unconverged(f"The density of this law was integrated to only about {error:.0e}.")
        return panels.normalised()

    def _first_edges(self) -> tuple[np.ndarray, dict[float, float]]:
        """The edges of the first panels, and how near to each pole the fit can go."""
        marks = np.unique(self.landmarks().clip(self.low, self.high))
        marks = marks[np.isfinite(marks)]
        if len(marks) < 2:
            raise ValueError("The law is too narrow for float64 at its place. Shift or rescale it.")
        width = np.ptp(np.quantile(marks, [0.25, 0.75]))
        poles = {pole: self._reach(pole, width) for pole in self.poles()}
        parts = [np.linspace(marks[:-1], marks[1:], 5).ravel()]
        for end, mark, sign in (self.low, marks[0], -1), (self.high, marks[-1], 1):
            if math.isinf(end):
                parts.append(self._into_tail(mark, sign * width))
            else:
                parts.append(end + (np.median(marks) - end) * 0.5 ** np.arange(_MOST_DOUBLINGS))
        edges = np.concatenate(parts)
        for pole, reach in poles.items():
            edges = edges[np.abs(edges - pole) > reach]
        return np.unique(np.r_[edges, list(poles)]), poles

    def _reach(self, pole: float, width: float) -> float:
        """`pole_reach`, but far less at 0, unless the formula gets there by subtracting `low`."""
        if pole == 0 and (pole != self.high or math.isinf(self.low)):
            return _NEAREST_TO_ZERO * width
        return pole_reach(pole, width)

    def _into_tail(self, start: float, step: float) -> np.ndarray:
        """Points at doubling distances from `start`, until the density or its formula gives out."""
        distances = step * (2.0 ** np.arange(1, _MOST_DOUBLINGS) - 1)
        distances = distances[np.abs(distances) < 2.0**_MOST_DOUBLINGS]
        masses = np.zeros(0)
        for some in np.array_split(distances, 40):  # The formula may be slow, or fail far out.
            masses = np.r_[masses, self._density(start + some) * np.abs(some)]
            has_fallen = masses < 1e-8 * np.maximum.accumulate(masses)
            is_noise = np.r_[False, has_fallen[:-1] & (np.diff(masses) > 0)]
            if (has_ended := (masses < _LEAST_TAIL) | is_noise).any():
                last = int(has_ended.argmax())
                return start + distances[: last + (not is_noise[last])]
        return start + distances


class ContinuousMixture(Continuous):
    """A mixture of `components` on the line, with `weights` that sum to 1."""

    def __init__(self, components: Sequence[Continuous], weights: np.ndarray) -> None:
        self._components = [each for each, w in zip(components, weights, strict=True) if w > 0]
        self._weights = weights[weights > 0]
        self.low = min(each.low for each in self._components)
        self.high = max(each.high for each in self._components)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logs = np.full((len(self._weights), len(points)), -np.inf)
        for row, each in zip(logs, self._components, strict=True):
            is_inside = (each.low < points) & (points < each.high)
            row[is_inside] = np.nan_to_num(each.log_density(points[is_inside]), nan=-np.inf)
        return logsumexp(logs, axis=0, b=self._weights[:, None])

    def landmarks(self) -> np.ndarray:
        return np.concatenate([*(each.landmarks() for each in self._components), self.poles()])

    def poles(self) -> list[float]:
        return [pole for each in self._components for pole in each.poles()]
