"""The Hartree energy `U = 1/2 integral rho(x) rho(y) / |x - y|` of a density known at points."""

import numpy as np
from scipy import fft, special
from scipy.integrate import lebedev_rule
from scipy.spatial.distance import cdist

from torch_mcot.chem.density.extent import valence_length
from torch_mcot.chem.density.grids import UniformGrid

_PAIRS_PER_BLOCK = 500_000
_WIDTH_RATIO = 1.35
_SHELL_RATIO = 1.7
_NUM_SPHERES = (6, 9, 14, 21)


def hartree_on_grid(grid: UniformGrid, masses: np.ndarray, miscount: float) -> tuple[float, float]:
    """Return U and an estimate of its error, by a zero-padded FFT convolution.

    The kernel is split as `erf(a r) / r + erfc(a r) / r`. The smooth part is sampled in real space
    and the short-ranged part is known in Fourier space, so the result is exact for any density
    that the grid resolves, whatever the angles between its axes.

    Args:
        grid: Where the masses are.
        masses: Electrons in each voxel, `(P,)`.
        miscount: How many electrons the voxels' sum was off before it was renormalised.
    """
    box = masses.reshape(grid.shape)
    padded = [fft.next_fast_len(n + max(n, 16), real=True) for n in grid.shape]
    nyquist = np.pi / grid.spacing
    split = nyquist / 8

    steps = [fft.fftfreq(n, 1 / n) for n in padded]
    smooth = np.empty(padded)
    for plane, step in zip(smooth, steps[0], strict=True):
        plane[:] = _gaussian_potential(np.sqrt(_squared_norms(step, steps[1:], grid.axes)), split)
    kernel = fft.rfftn(smooth).real.copy()
    del smooth
    spectrum = fft.rfftn(box, padded)

    reciprocal = 2 * np.pi * np.linalg.inv(grid.axes).T
    frequencies = [fft.fftfreq(padded[1]), fft.rfftfreq(padded[2])]
    multiplicity = np.where(frequencies[1] % 0.5 == 0, 1.0, 2.0)
    energy = barely_resolved = 0.0
    for index, frequency in enumerate(fft.fftfreq(padded[0])):
        squared = _squared_norms(frequency, frequencies, reciprocal)
        short = np.pi / split**2 * special.exprel(-squared / (2 * split) ** 2) / grid.voxel_volume
        terms = multiplicity * np.abs(spectrum[index]) ** 2 * (kernel[index] + short)
        terms /= 2 * np.prod(padded)
        energy += terms.sum()
        barely_resolved += terms[squared > (0.7 * nyquist) ** 2].sum()

    # A tail outside the box can hide an equal excess at a cusp.
    decay = valence_length(masses / grid.voxel_volume, masses) / 3
    outside = decay * sum(
        box.take([0, -1], axis).sum() / np.linalg.norm(grid.axes[axis]) for axis in range(3)
    )
    error = barely_resolved + (miscount + outside) * _peak_potential(grid, masses)
    return float(energy), float(error)


def hartree_by_fit(
    points: np.ndarray, weights: np.ndarray, masses: np.ndarray, nuclei: np.ndarray, miscount: float
) -> tuple[float, float]:
    """Return U and an estimate of its error, from a fit to spherical Gaussians.

    The Gaussians sit on the nuclei and on shells around them. In the Coulomb metric the fit needs
    only their potentials at the points, and its error enters U at second order. Around a lone
    nucleus, Gaussians smeared over spheres join them, since the density may be hollow.

    Args:
        points: Quadrature points, `(P, 3)`.
        weights: Their weights, `(P,)`.
        masses: Electrons at each, `(P,)`.
        nuclei: Where the density peaks, `(A, 3)`.
        miscount: How many electrons the masses' sum was off before it was renormalised.
    """
    centres, widths, coarse = _fitting_gaussians(points, masses, nuclei)
    metric = _gaussian_potential(cdist(centres, centres), 1 / np.hypot.outer(widths, widths))
    potentials, norms = np.zeros((2, len(widths)))
    block = max(1, _PAIRS_PER_BLOCK // len(widths))
    for start in range(0, len(points), block):
        part = slice(start, start + block)
        distances = cdist(points[part], centres)
        potentials += masses[part] @ _gaussian_potential(distances, 1 / widths)
        norms += weights[part] @ np.exp(-np.minimum((distances / widths) ** 2, 100))
    norms /= (np.sqrt(np.pi) * widths) ** 3

    # A Gaussian that the points cannot integrate would fit the points and not the density. The
    # widest ones miss only where the points end, and there is no density there.
    misfit = np.abs(norms - 1)
    wide = (widths > _radius_holding(0.9, points, masses, nuclei)) & (norms < 1)
    usable = (misfit < 0.02) | wide
    if not usable.any():
        raise ValueError(
            "The points are too sparse, or the weights are not volumes in bohr^3. Use an "
            "atom-centred integration grid or a uniform one."
        )
    choices = np.array([usable, usable & coarse, (misfit < 1e-3) | wide])
    if len(nuclei) == 1:
        distances, offsets = (np.linalg.norm(each - nuclei, axis=1) for each in (points, centres))
        radii, depths, misfit = _fitting_spheres(distances, weights, masses)
        mixed = _sphere_potential(offsets[:, None], radii, np.hypot.outer(widths, depths))
        own = _sphere_potential(radii[:, None], radii, np.hypot.outer(depths, depths))
        metric = np.block([[metric, mixed], [mixed.T, own]])
        spheres = zip(radii, depths, strict=True)
        potentials = np.r_[potentials, [masses @ _sphere_potential(distances, *s) for s in spheres]]
        thick = depths > depths.min(initial=np.inf)
        choices = np.hstack([choices, [np.ones_like(thick), thick, misfit < 1e-4]])
    energy, rough, strict = (_fitted_energy(metric, potentials, chosen) for chosen in choices)
    error = abs(energy - rough) + abs(energy - strict) + miscount * potentials.max()
    return energy, float(error + 1e-6 * energy)


def _gaussian_potential(distances: np.ndarray, sharpness: float | np.ndarray) -> np.ndarray:
    """The potential of a unit charge spread as `exp(-(sharpness r)^2)`."""
    distances = np.maximum(distances, 1e-30)
    return special.erf(sharpness * distances) / distances


def _sphere_potential(distances: np.ndarray, radii: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The potential of a unit charge on a sphere, blurred as `exp(-(r / width)^2)`."""

    def primitive(x: np.ndarray) -> np.ndarray:
        return x * special.erf(x) + np.exp(-(x**2)) / np.sqrt(np.pi)

    # The potential is flat at the middle, where the difference would lose its digits.
    near, far = np.maximum(distances / widths, 1e-5), radii / widths
    return (primitive(far + near) - primitive(far - near)) / (2 * near * radii)


def _squared_norms(first: float, others: list[np.ndarray], axes: np.ndarray) -> np.ndarray:
    """`|(first, j, k) @ axes|^2` over a plane of `j` and `k`."""
    j, k = others
    return np.sum([(first * a + j[:, None] * b + k * c) ** 2 for a, b, c in axes.T], axis=0)


def _peak_potential(grid: UniformGrid, masses: np.ndarray) -> float:
    """The potential at the heaviest voxel, which bounds what a misplaced electron costs."""
    points = grid.points()
    distances = np.linalg.norm(points - points[masses.argmax()], axis=1)
    return float(masses @ _gaussian_potential(distances, 2 / grid.spacing))


def _radius_holding(
    share: float, points: np.ndarray, masses: np.ndarray, nuclei: np.ndarray
) -> float:
    """The distance from the nearest nucleus within which `share` of the electrons lie."""
    distances = cdist(points, nuclei).min(axis=1)
    return float(np.quantile(distances, share, weights=np.abs(masses), method="inverted_cdf"))


def _fitting_gaussians(
    points: np.ndarray, masses: np.ndarray, nuclei: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return centres `(n, 3)`, widths `(n,)`, and a mask `(n,)` of a coarser set among them."""
    outer = _radius_holding(0.9, points, masses, nuclei)
    inner = max(_radius_holding(0.02, points, masses, nuclei), 1e-4 * outer)
    directions = lebedev_rule(7)[0].T
    off_edges = np.count_nonzero(np.abs(directions) > 1e-9, axis=1) != 2
    gaussians = [
        (np.zeros(3), width, True) for width in _series(4 * outer, inner / 5, _WIDTH_RATIO)
    ]
    for radius in _series(outer, 2 * inner, _SHELL_RATIO):
        for direction, kept in zip(directions, off_edges, strict=True):
            gaussians.append((radius * direction, radius, kept))
    offsets, widths, coarse = map(np.array, zip(*gaussians, strict=True))
    centres = (nuclei[:, None] + offsets).reshape(-1, 3)
    return centres, np.tile(widths, len(nuclei)), np.tile(coarse, len(nuclei))


def _fitting_spheres(
    distances: np.ndarray, weights: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radii, widths and errors of the norm `(n,)`, of blurred spheres that the points integrate."""
    inner, outer = np.quantile(
        distances, [1e-3, 1 - 1e-3], weights=np.abs(masses), method="inverted_cdf"
    )
    spheres = []
    for count in _NUM_SPHERES if outer > 1.001 * inner > 0 else ():
        radii, step = np.linspace(inner, outer, count, retstep=True)
        width = 1.4 * step
        for radius in radii:
            profile = np.exp(-(((distances - radius) / width) ** 2))
            profile *= special.exprel(-4 * distances * radius / width**2)
            misfit = abs(weights @ profile / (np.sqrt(np.pi) * width) ** 3 - 1)
            if misfit < 2e-3:
                spheres.append((radius, width, misfit))
    radii, widths, misfits = np.reshape(spheres, (-1, 3)).T
    return radii, widths, misfits


def _series(largest: float, smallest: float, ratio: float) -> np.ndarray:
    return largest / ratio ** np.arange(np.log(largest / smallest) / np.log(ratio))


def _fitted_energy(metric: np.ndarray, potentials: np.ndarray, chosen: np.ndarray) -> float:
    """`b^T J^-1 b / 2` over the chosen Gaussians, without their near-dependent combinations."""
    scale = np.diag(metric)[chosen] ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * metric[np.ix_(chosen, chosen)] * scale)
    kept = values > 1e-10
    return float(((scale * potentials[chosen]) @ vectors[:, kept]) ** 2 @ (0.5 / values[kept]))
