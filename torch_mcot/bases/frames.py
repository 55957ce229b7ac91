"""Between moments of degree up to two and a *frame*: a mean and a covariance."""

from typing import Protocol

import torch
from torch import Tensor

from torch_mcot.bases.terms import Terms

Frame = tuple[Tensor, Tensor]
"""Means `(..., d)` and covariances `(..., d, d)`."""


class PolynomialTables(Protocol):
    """What defines a basis of polynomials, as `polynomial.Polynomials` describes it."""

    center: Tensor
    scale: Tensor
    recurrence: Tensor
    terms: Terms


class _Coordinates:
    """The polynomials of degree one, `v = slope * (x - center) + offset`, as coordinates.

    Those of degree two in one axis are `ratio * v ** 2 + tilt * v - drop`.
    """

    def __init__(self, basis: PolynomialTables, like: Tensor) -> None:
        recurrence, self.center = basis.recurrence.to(like), basis.center.to(like)
        a, self.offset, _ = recurrence[:, 0].unbind(1)
        next_a, next_b, self.drop = recurrence[:, min(1, basis.terms.degree - 1)].unbind(1)
        self.slope = a / basis.scale.to(like)
        self.ratio = next_a / a
        self.tilt = next_b - self.ratio * self.offset
        self.first = basis.terms.first.to(like.device)
        self.second = basis.terms.second.to(like.device)

    def of_mean(self, mean: Tensor) -> Tensor:
        """The mean of `v`, from that of `x`."""
        return self.slope * (mean - self.center) + self.offset


def frame_of_moments(basis: PolynomialTables, target: Tensor, own: Frame | None = None) -> Frame:
    """The frame that `target (..., N)` prescribes, differentiably.

    Args:
        own: Supplies what the basis leaves open: means, variances and correlations.
    """
    v = _Coordinates(basis, target)
    mean, products = target[..., v.first], target[..., v.second]
    if own is not None:
        mean = torch.where(v.first >= 0, mean, v.of_mean(own[0]))
    squares = (products.diagonal(0, -2, -1) + v.drop - v.tilt * mean) / v.ratio
    products = products.diagonal_scatter(squares, 0, -2, -1)
    covariance = (products - mean[..., None] * mean[..., None, :]) / (v.slope[:, None] * v.slope)
    if own is not None:
        ratios = covariance.diagonal(0, -2, -1) / own[1].diagonal(0, -2, -1)
        stretch = torch.where(v.second.diagonal() >= 0, ratios.sqrt(), 1)
        kept = own[1] * stretch[..., None] * stretch[..., None, :]
        covariance = torch.where(v.second >= 0, covariance, kept)
    return v.center + (mean - v.offset) / v.slope, covariance


def moments_of_frame(basis: PolynomialTables, frame: Frame) -> Tensor:
    """The moments `(..., N)` of a basis whose terms are quadratic, differentiably."""
    v = _Coordinates(basis, frame[0])
    mean = v.of_mean(frame[0])
    products = frame[1] * (v.slope[:, None] * v.slope) + mean[..., None] * mean[..., None, :]
    squares = v.ratio * products.diagonal(0, -2, -1) + v.tilt * mean - v.drop
    table = torch.cat([mean, products.diagonal_scatter(squares, 0, -2, -1).flatten(-2)], dim=-1)
    places = torch.cat([v.first, v.second.flatten()])
    # Either of the two entries of a product will do.
    entries = torch.arange(len(places), device=places.device)
    chosen = places.new_zeros(len(basis.terms)).scatter_reduce(0, places, entries, "amax")
    return table[..., chosen]
