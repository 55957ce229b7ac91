"""The Hartree energy of a density that peaks at its nuclei, from a fit to spherical Gaussians."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.spatial.distance import cdist

from torch_mcot.chem.density.extent import Cells
from torch_mcot.chem.density.hartree.clusters import self_energy
from torch_mcot.chem.density.hartree.energy import HartreeEnergy, gaussian_potential

_PAIRS_PER_BLOCK = 500_000  # It bounds the memory.
# Between neighbouring Gaussians' widths, and their distances from a nucleus. Nearer to 1, the fit
# is closer, slower and worse conditioned.
_WIDTH_RATIO = 1.35
_DISTANCE_RATIO = 1.7
# How far the grid may be off in a Gaussian's integral: for the fit, and for one that checks it.
_USABLE = 0.02
_SAFE = 1e-3
# The most that a fit's residual beyond the grid is taken to be, over that on it. Without a limit,
# the fit's ripples in the far tail would swamp the estimate on a good grid.
_UNSEEN = 30


def hartree_by_fit(
    points: np.ndarray,
    weights: np.ndarray,
    masses: np.ndarray,
    nuclei: np.ndarray,
    is_normalised: bool,
) -> HartreeEnergy:
    """U of the electrons `masses (P,)`, with Gaussians on and around the `nuclei (A, 3)`.

    In the Coulomb metric the fit needs only their potentials at the points, and its error enters U
    at second order.

    Args:
        is_normalised: Whether the masses came with a whole sum. Their miscount then says nothing
            of how well the grid integrates, and the fit must.

    Raises:
        ValueError: The grid integrates none of the Gaussians.
    """
    cells = Cells.of(points, np.abs(masses), nuclei)
    outer = cells.radius_holding(0.9)
    inner = max(cells.radius_holding(0.02), 1e-4 * outer)
    centres, widths, is_coarse = _gaussians(nuclei, inner, outer)
    potentials, integrals = np.zeros((2, len(widths)))
    for rows, values, own_potentials in _on_points(points, centres, widths):
        potentials += masses[rows] @ own_potentials
        integrals += weights[rows] @ values

    # A Gaussian that the points cannot integrate would fit the points and not the density. The
    # widest ones miss only where the points end, and there is no density there.
    is_wide = (widths > outer) & (integrals < 1)
    is_usable = (np.abs(integrals - 1) < _USABLE) | is_wide
    is_safe = (np.abs(integrals - 1) < _SAFE) | is_wide
    if not is_usable.any():
        raise ValueError(
            "The points are too sparse, or the weights are not volumes in bohr^3. Use an "
            "atom-centred integration grid or a uniform one."
        )
    metric = gaussian_potential(cdist(centres, centres), 1 / np.hypot.outer(widths, widths))
    charges, *others = (
        _fitted_charges(metric, potentials, chosen)
        for chosen in (is_usable, is_usable & is_coarse, is_safe)
    )
    energy = charges @ potentials / 2
    error = sum(abs(energy - each @ potentials / 2) for each in others)

    fitted, potential = np.zeros((2, len(points)))
    for rows, values, own_potentials in _on_points(points, centres, widths):
        fitted[rows] = weights[rows] * (values @ charges)
        potential[rows] = own_potentials @ charges
    # The fit lacks the energy of its residual. And the grid integrates the density about as well
    # as it does the fit, whose integrals are known.
    residual = 2 * self_energy(points, weights, masses - fitted)
    mean_potential = 2 * energy / masses.sum()
    miscount = fitted.sum() - charges.sum()
    quadrature = 3 * abs(fitted @ potential - 2 * energy - mean_potential * miscount)
    error += residual + (quadrature if is_normalised else min(quadrature, _UNSEEN * residual))
    return HartreeEnergy(float(energy), float(error), float(potentials.max()))


def _gaussians(
    nuclei: np.ndarray, inner: float, outer: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres `(n, 3)`, widths `(n,)`, and a mask `(n,)` of a coarser set among them."""
    directions = lebedev_rule(7)[0].T
    off_edges = np.count_nonzero(np.abs(directions) > 1e-9, axis=1) != 2
    gaussians = [
        (np.zeros(3), width, True) for width in _series(4 * outer, inner / 5, _WIDTH_RATIO)
    ]
    for radius in _series(outer, 2 * inner, _DISTANCE_RATIO):
        for direction, kept in zip(directions, off_edges, strict=True):
            gaussians.append((radius * direction, radius, kept))
    offsets, widths, is_coarse = map(np.array, zip(*gaussians, strict=True))
    centres = (nuclei[:, None] + offsets).reshape(-1, 3)
    return centres, np.tile(widths, len(nuclei)), np.tile(is_coarse, len(nuclei))


def _series(largest: float, smallest: float, ratio: float) -> np.ndarray:
    return largest / ratio ** np.arange(np.log(largest / smallest) / np.log(ratio))


def _on_points(
    points: np.ndarray, centres: np.ndarray, widths: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Rows of `points`, with the values and potentials `(rows, n)` of Gaussians of unit charge."""
    block = max(1, _PAIRS_PER_BLOCK // len(widths))
    for start in range(0, len(points), block):
        rows = slice(start, start + block)
        distances = cdist(points[rows], centres)
        values = np.exp(-np.minimum((distances / widths) ** 2, 100))
        values /= (np.sqrt(np.pi) * widths) ** 3
        yield rows, values, gaussian_potential(distances, 1 / widths)


def _fitted_charges(metric: np.ndarray, potentials: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """`J^-1 b` over the chosen Gaussians, without their near-dependent combinations; `(n,)`."""
    scale = np.diag(metric)[chosen] ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * metric[np.ix_(chosen, chosen)] * scale)
    kept = values > 1e-10
    modes = scale[:, None] * vectors[:, kept]
    charges = np.zeros(len(potentials))
    charges[chosen] = modes @ (potentials[chosen] @ modes / values[kept])
    return charges
