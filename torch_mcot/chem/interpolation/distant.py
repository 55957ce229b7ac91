"""The limit of a system of distant fragments, without the noise of solving for each apart.

An interaction energy depends on how far the system's `W_inf` and `W'_inf` are from the sums of its
fragments'. At long range those differences are far below the errors of the solves. They are then
better known from a model: the PC model for what the densities change, and the coupling of the
fragments' dipoles for the rest.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot.chem.energy import SCE
from torch_mcot.chem.fragments import fragment_of_electrons, separated_partitions
from torch_mcot.chem.interpolation.hartree_fock import point_charge_limit
from torch_mcot.chem.zero_point import JOINING_ERROR, frequencies_of_fragments
from torch_mcot.running.log import logger

_POINT_CHARGE_ERROR = 0.3  # Relative, of what the PC model says that a change of density does.
# Dipoles gain between nothing and what they would if they were always in line. These are the
# share of that which is expected, and its error.
_ALIGNED = 0.6
_ALIGNMENT_ERROR = 0.4


def consistent_limit(
    field: Any, whole: SCE, parts: Sequence[Any], limits: Sequence[SCE | None]
) -> tuple[float, float]:
    """`W_inf` and `W'_inf` of a system, with errors that cancel against those of its fragments.

    It is the mean of the solved and the modelled values, each weighted by its inverse squared
    error. Where the fragments overlap there is no model, and the solved values stand.

    Args:
        field: The system's Hartree-Fock calculation, whose limit is `whole`.
        parts: Those of the fragments, whose `limits` are None for bare nuclei.
    """
    labels = _labels_of(whole, [part.mol for part in parts])
    if labels is None:
        return whole.w_inf, whole.w_prime_inf
    filled = [(part, limit) for part, limit in zip(parts, limits, strict=True) if limit]
    table = np.array([_values_and_errors(each) for each in (whole, *filter(None, limits))])
    solved = table[0, 0]
    apart = table[1:, 0].sum(0)
    solved_error = table[:, 1].sum(0)

    local = point_charge_limit(field) - np.sum([point_charge_limit(p) for p, _ in filled], axis=0)
    nuclei = torch.tensor(whole.density.nuclei)
    aligned = _aligned_dipoles_energy(whole, nuclei, labels)
    joining = frequencies_of_fragments(whole.ladder[-1], nuclei, labels).modelled
    modelled = apart + local + [_ALIGNED * aligned, joining]
    model_error = _POINT_CHARGE_ERROR * np.abs(local)
    model_error += [-_ALIGNMENT_ERROR * aligned, JOINING_ERROR * joining]

    trust = np.sin(np.arctan2(model_error, solved_error)) ** 2
    logger.info("The fragments are apart. The solved W_inf and W'_inf get the weights %s.", trust)
    w_inf, w_prime_inf = (modelled + trust * (solved - modelled)).tolist()
    return w_inf, w_prime_inf


def _values_and_errors(limit: SCE) -> list[list[float]]:
    return [[limit.w_inf, limit.w_prime_inf], [limit.error_estimate, limit.w_prime_error_estimate]]


def _labels_of(whole: SCE, molecules: list[Any]) -> Tensor | None:
    """The fragment `(A,)` of each nucleus, if the system lies apart in just these `molecules`.

    They may have been calculated anywhere, so they are known by their charges.
    """
    density = whole.density
    nuclei = torch.tensor(whole.density.nuclei)
    partitions = separated_partitions(whole.configurations, whole.weights, nuclei)
    if not (whole.ladder and 2 <= len(molecules) <= len(partitions) + 1):
        return None
    labels = partitions[len(molecules) - 2]
    owners = fragment_of_electrons(whole.configurations, nuclei, labels)
    charges = density.atomic_numbers - density.core_electrons
    found = [
        (
            sorted(charges[labels.numpy() == label].tolist()),
            round(float(whole.weights @ (owners == label).sum(1).double()), 1),
        )
        for label in range(len(molecules))
    ]
    given = [(sorted(filter(None, m.atom_charges().tolist())), m.nelectron) for m in molecules]
    return labels if sorted(found) == sorted(given) else None


def _aligned_dipoles_energy(whole: SCE, nuclei: Tensor, labels: Tensor) -> float:
    """The energy of the fragments' fluctuating dipoles, if each pair of them were in line."""
    owners = fragment_of_electrons(whole.configurations, nuclei, labels)
    fragments = []
    for label in labels.unique():
        middle = nuclei[labels == label].mean(0)
        dipoles = ((whole.configurations - middle) * (owners == label)[..., None]).sum(1)
        variance = whole.weights @ (dipoles - whole.weights @ dipoles).square().sum(1)
        fragments.append((middle, float(variance.sqrt())))
    pairs = itertools.combinations(fragments, 2)
    return sum(-2 * p * q / float((x - y).norm()) ** 3 for (x, p), (y, q) in pairs)
