"""The zero-point term `W'_inf`: the electrons' vibration about their strictly correlated places.

It is a quarter of the mean sum of the frequencies (Gori-Giorgi, Vignale and Seidl, 2009). A
frequency is the square root of a curvature, so a small error in a curvature near zero counts for
much. Fragments that are far apart have such curvatures, and the modes that join them come from
the Coulomb repulsion alone, which has no error.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.chem.fragments import fragment_of_electrons, separated_partitions
from torch_mcot.chem.symmetry.splines import RadialSplines
from torch_mcot.marginals.base import even_levels, indices_at
from torch_mcot.running.log import logger
from torch_mcot.solvers.result import Result

# The optimal configurations are a family of three parameters, along which nothing vibrates.
_FREE = 3
_FIRST_ORDER = 0.3  # W'_inf's relative error over the root of the energy's, at most, in the tests.
# At an edge the error is taken to fall with this power of N. Exact solutions show 0.7 to 1.3.
_EDGE_RATE = 0.6
# Multipoles stop short of resolving an edge, and then miss up to about this share of the value.
_UNRESOLVED_EDGE = 0.08
_STEP = 1e-5  # Of the distance to the nearest other electron, for finite differences.
JOINING_ERROR = 0.4  # The relative error of the modelled modes that join fragments.
# A joining mode is taken from the potential if it is so many times the potential's noise. Below
# that the model errs less.
_RESOLVED = 4.0
_NUM_PROBES = 200  # The configurations on which that is decided.


class Frequencies(NamedTuple):
    """A quarter of the mean sum of frequencies: the `total`, and its `modelled` part."""

    total: float
    modelled: float


@dataclass(frozen=True)
class ZeroPoint:
    """`W'_inf`, and an estimate of its `error`."""

    value: float
    error: float

    @classmethod
    def of(cls, ladder: Sequence[Result], share: float, has_edge: bool = False) -> "ZeroPoint":
        """From the solves of a `ladder`, whose `W_inf` has the relative error `share`.

        The potential's curvature errs at first order where the energy errs at second, and two
        rungs can agree by chance. So the root of `share` adds to what the last rungs differ by.

        Args:
            has_edge: Whether the density has one. A frequency diverges there, and much of the
                value is still to come from larger bases.
        """
        if not ladder:
            return cls(0.0, 0.0)
        values, modelled = zip(*map(frequencies, ladder[-3:]), strict=True)
        spread = max((abs(values[-1] - each) for each in values[:-1]), default=math.inf)
        allowance = _FIRST_ORDER * math.sqrt(share) * values[-1]
        if has_edge and len(ladder) > 1:
            error = max(spread, _still_to_come(ladder[-3:], values))
            return cls(values[-1], error + allowance + JOINING_ERROR * modelled[-1])
        # Very fine functions can ripple between the particles, at no cost to the energy.
        steps = [abs(after - before) for before, after in itertools.pairwise(values)]
        has_ripples = len(steps) == 2 and steps[1] > steps[0] + 2 * allowance
        chosen = -2 if has_ripples else -1
        return cls(values[chosen], spread + allowance + JOINING_ERROR * modelled[chosen])


def _still_to_come(ladder: Sequence[Result], values: Sequence[float]) -> float:
    """What larger bases would add to the last of the `values`, for a density with an edge."""
    top = ladder[-1]
    guesses = [
        abs(values[-1] - value) / ((top.num_constraints / each.num_constraints) ** _EDGE_RATE - 1)
        for each, value in zip(ladder[:-1], values, strict=False)
    ]
    if not isinstance(top.basis, RadialSplines):
        guesses.append(_UNRESOLVED_EDGE * values[-1])
    return max(guesses)


def zero_point(result: Result) -> float:
    """`W'_inf` from the plan and the potential of one solve."""
    return frequencies(result).total


def frequencies(result: Result) -> Frequencies:
    """The frequencies of one solve, with a model for the joining modes that it cannot resolve."""
    basis: Any = getattr(result.basis, "whole", result.basis)  # With or without the symmetry.
    nuclei = basis.centers.cpu().unique(dim=0)
    return frequencies_of_fragments(result, nuclei, _unresolved_partition(result, nuclei))


def frequencies_of_fragments(result: Result, nuclei: Tensor, labels: Tensor) -> Frequencies:
    """The frequencies of one solve, with a model for all modes that join fragments.

    The `labels (A,)` give the fragment of each of the `nuclei (A, 3)`.
    """
    positions, weights = result.positions.cpu(), result.weights.cpu()
    within = between = 0.0
    for rows in chunks(len(positions), 9 * positions.shape[1] ** 2):
        own, joining = _modes(result, positions[rows], nuclei, labels)
        within += float(weights[rows] @ own) / 4
        between += float(weights[rows] @ joining.sum(1)) / 4
    return Frequencies(within + between, between)


def _unresolved_partition(result: Result, nuclei: Tensor) -> Tensor:
    """Labels `(A,)` of the smallest fragments whose joining modes are lost in the noise."""
    positions, weights = result.positions.cpu(), result.weights.cpu()
    chosen = torch.zeros(len(nuclei), dtype=torch.long)
    partitions = separated_partitions(positions, weights, nuclei)
    if not partitions:
        return chosen
    probes = positions[indices_at(weights, even_levels(_NUM_PROBES))]
    zeros = torch.linalg.eigvalsh(_hessians(result, probes))[:, :_FREE]
    noise = zeros.abs().amax(1).sqrt().mean()
    for labels in partitions:
        if _modes(result, probes, nuclei, labels)[1].amax(1).mean() > _RESOLVED * noise:
            break
        chosen = labels
    if chosen.any():
        logger.info("The modes that join %d distant fragments are modelled.", chosen.max() + 1)
    return chosen


def _modes(
    result: Result, positions: Tensor, nuclei: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """The sum `(K,)` of the frequencies within F fragments, and `(K, 3 F - 3)` between them."""
    within = positions.new_zeros(len(positions))
    joining = positions.new_zeros(len(positions), _FREE * int(labels.max()))
    if not labels.any():
        return _roots(torch.linalg.eigvalsh(_hessians(result, positions))).sum(1), joining
    owners, order = fragment_of_electrons(positions, nuclei, labels).sort(1)
    hessians = _hessians(result, positions.take_along_dim(order[..., None], 1))
    # A fragment with a fractional charge has several counts of electrons.
    for pattern in owners.unique(dim=0):
        rows = (owners == pattern).all(1)
        alike = hessians[rows]
        ends = (3 * pattern.unique(return_counts=True)[1].cumsum(0)).tolist()
        spans = [slice(*each) for each in itertools.pairwise([0, *ends])]
        spectra = [torch.linalg.eigh(alike[:, span, span]) for span in spans]
        within[rows] = torch.cat([_roots(each.eigenvalues) for each in spectra], dim=1).sum(1)
        free = [each.eigenvectors[..., :_FREE] for each in spectra]
        joining[rows, : _FREE * (len(spans) - 1)] = _joining_frequencies(alike, spans, free)
    return within, joining


def _joining_frequencies(hessians: Tensor, spans: list[slice], free: list[Tensor]) -> Tensor:
    """The modes between fragments with the coordinates `spans`, each free to move along `free`.

    The repulsion couples the free motions of two fragments by a 3 x 3 matrix C. The potential must
    then hold them just firmly enough to leave three motions free. The least that does is
    `(C C^T)^(1/2)` on one and `(C^T C)^(1/2)` on the other, which is exact for like fragments.
    """
    size = _FREE * len(spans)
    stiffness = hessians.new_zeros(len(hessians), len(spans), _FREE, len(spans), _FREE)
    for a, b in itertools.combinations(range(len(spans)), 2):
        coupling = free[a].mT @ hessians[:, spans[a], spans[b]] @ free[b]
        left, values, right = torch.linalg.svd(coupling)
        stiffness[:, a, :, b] = coupling
        stiffness[:, b, :, a] = coupling.mT
        stiffness[:, a, :, a] += left * values[:, None] @ left.mT
        stiffness[:, b, :, b] += right.mT * values[:, None] @ right
    return _roots(torch.linalg.eigvalsh(stiffness.view(-1, size, size)))


def _roots(curvatures: Tensor) -> Tensor:
    """The frequencies that rising `curvatures (K, n)` give, without the free motions."""
    return curvatures[:, _FREE:].clamp_min(0).sqrt()


def _hessians(result: Result, positions: Tensor) -> Tensor:
    """The Hessians of the repulsion less the potential of each electron, shape `(K, 3 M, 3 M)`."""
    assert result.basis is not None
    count, size, _ = positions.shape
    eye = torch.eye(3).to(positions)
    offsets = positions[:, :, None] - positions[:, None]
    distances = offsets.norm(dim=3) + torch.diag(positions.new_full((size,), math.inf))
    inverse = distances.reciprocal()[..., None, None]
    blocks = eye * inverse**3 - 3 * offsets[..., None] * offsets[..., None, :] * inverse**5
    points = positions.flatten(0, 1)
    steps = _STEP * distances.amin(2).view(-1, 1)
    moved = torch.cat([points + steps * axis for axis in (*eye, *-eye)])
    slopes = result.basis.potential(moved, result.multipliers.cpu() / size)[1].view(2, 3, -1, 3)
    own = ((slopes[0] - slopes[1]) / (2 * steps)).transpose(0, 1).view(count, size, 3, 3)
    diagonal = -blocks.sum(2) - (own + own.mT) / 2
    blocks.diagonal(0, 1, 2).copy_(diagonal.permute(0, 2, 3, 1))
    return blocks.transpose(2, 3).reshape(count, 3 * size, 3 * size)
