"""Choosing the method for a grid."""

import numpy as np

from torch_mcot.chem.density.grids import UniformGrid
from torch_mcot.chem.density.hartree.clusters import hartree_by_clusters
from torch_mcot.chem.density.hartree.energy import HartreeEnergy
from torch_mcot.chem.density.hartree.fit import hartree_by_fit
from torch_mcot.chem.density.hartree.spheres import find_spheres, hartree_on_spheres
from torch_mcot.chem.density.hartree.voxels import hartree_on_voxels
from torch_mcot.running.log import logger

_NORMALISED = 1e-6  # A relative miscount below this is rounding, also in single precision.
_LEAST_ERROR = 1e-6  # Of U, off uniform grids. The estimates do not see errors so small.
_GOOD_FIT = 1e-3  # Of U. The sum over clusters cannot do better than such a fit.


def hartree_energy(
    points: np.ndarray,
    weights: np.ndarray,
    masses: np.ndarray,
    grid: UniformGrid | None,
    nuclei: np.ndarray,
    miscount: float,
) -> tuple[float, float]:
    """Return U and an estimate of its error.

    Args:
        points: Quadrature points, `(P, 3)`.
        weights: Their weights, `(P,)`.
        masses: Electrons at each, `(P,)`.
        grid: The uniform grid whose points these are, if there is one.
        nuclei: Where the density peaks, `(A, 3)`.
        miscount: How many electrons the masses' sum was off before it was renormalised.
    """
    if grid:
        method = "an FFT"
        found = hartree_on_voxels(grid, masses, miscount < _NORMALISED * masses.sum())
    elif spheres := find_spheres(points, weights, masses, nuclei[0]):
        method = f"a multipole expansion on {len(spheres)} spheres"
        found = hartree_on_spheres(spheres, weights, masses)
    else:
        # A good atom-centred grid miscounts by less than single precision does.
        is_single = (weights.astype(np.float32) == weights).all()
        is_normalised = miscount < (_NORMALISED if is_single else 1e-12) * masses.sum()
        method, found = _on_any_grid(points, weights, masses, nuclei, is_normalised)
    error = found.error + miscount * found.peak_potential
    if not grid:
        error += _LEAST_ERROR * found.value
    logger.info("The Hartree energy is %.8g within %.2g, by %s.", found.value, error, method)
    return found.value, float(error)


def _on_any_grid(
    points: np.ndarray,
    weights: np.ndarray,
    masses: np.ndarray,
    nuclei: np.ndarray,
    is_normalised: bool,
) -> tuple[str, HartreeEnergy]:
    """The name and the result of the better of two methods."""
    fit = hartree_by_fit(points, weights, masses, nuclei, is_normalised)
    if fit.error > _GOOD_FIT * fit.value:
        summed = hartree_by_clusters(points, weights, masses)
        if summed.error < fit.error or abs(summed.value - fit.value) > summed.error + fit.error:
            return "a sum over clusters of points", summed
    return "a fit to Gaussians", fit
