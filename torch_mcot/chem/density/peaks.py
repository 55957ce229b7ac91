"""Stand-ins for the nuclei of a density that comes without atoms."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torch_mcot.chem.density.extent import Cells, valence_length

# Of the valence length. A hydrogen's peak is the highest point only this far along its bond.
_PEAK_RADIUS = 0.09
_NEIGHBOURS = 18  # The points that a peak must top. Fewer let ripples of a coarse grid pass.
_MOST_PEAKS = 100  # Each becomes a centre of test functions, so this bounds their number.
_FEWEST_ELECTRONS = 0.4  # Around a peak that is more than a bump on a ridge.
_SHALLOW = 0.9  # A dip to this share of two peaks' height does not part them.
_ALONG = np.linspace(0, 1, 8) ** 1.01  # Uneven, so as not to fall midway between two voxels.
_ASPHERICAL_ELECTRONS = 0.1  # With fewer out of place, a density gets one centre in its middle.
_NUM_SHELLS = 400  # Of equal mass, in the radial profile that it is compared with.


def find_peaks(points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return centres `(A, 3)` for the density `values` `(P,)` at `points` `(P, 3)`.

    They are its local maxima, highest first. A hollow density is highest on a whole shell or ring,
    for which the middle stands.
    """
    masses = np.abs(weights * values)
    centroid = np.average(points, axis=0, weights=masses)
    radii = np.linalg.norm(points - centroid, axis=1)
    if _is_spherical(radii, values, masses):
        return centroid[None]
    length = valence_length(values, masses)
    dense = np.flatnonzero(values >= min(length**-3 / 2, 0.1 * values.max()))
    # On a plateau, the point nearest the middle counts as the highest. Rounding breaks no tie.
    keys = np.array([radii[dense] / length, -values[dense] / values.max()], dtype=np.float32)
    ranked = dense[np.lexsort(keys)]
    # A tenth of a few electrons lies far out in the tail, and says little about their bonds.
    bonding = min(length, valence_length(values, masses, min(0.5, 1 / masses.sum())))
    peaks = _maxima(points[ranked], weights[ranked], _PEAK_RADIUS * bonding)[: 10 * _MOST_PEAKS]
    return _merge_ridges(peaks, points, values, masses, length)[:_MOST_PEAKS]


def _is_spherical(radii: np.ndarray, values: np.ndarray, masses: np.ndarray) -> bool:
    """Whether `values` are all but a function of `radii`."""
    order = np.flatnonzero(masses)[radii[masses > 0].argsort()]
    radii, logarithms, masses = radii[order], np.log(values[order]), masses[order]
    shells = np.unique(
        (_NUM_SHELLS * masses.cumsum() / masses.sum()).astype(int), return_inverse=True
    )[1]
    knots, means = (
        np.bincount(shells, masses * each) / np.bincount(shells, masses)
        for each in (radii, logarithms)
    )
    misfits = np.abs(logarithms - np.interp(radii, knots, means)).clip(max=1)
    return bool(masses @ misfits < _ASPHERICAL_ELECTRONS)


def _maxima(points: np.ndarray, weights: np.ndarray, least_radius: float) -> np.ndarray:
    """Those of `points`, given from the highest down, that top all others around them."""
    # Atom-centred grids crowd thousands of points into a small cell; its highest stands for all.
    cells = np.floor(points * (3 / least_radius) + 1e-6)
    kept = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    points, tree = points[kept], KDTree(points[kept])
    # Where points are sparse, a peak must still top its neighbours on all sides.
    distances, nearest = tree.query(points, range(1, min(_NEIGHBOURS + 1, len(points)) + 1))
    reach = distances[:, -1]
    radii = np.maximum(least_radius, 1.01 * np.maximum(reach, np.cbrt(np.abs(weights[kept]))))
    peaks: list[np.ndarray] = []
    for rank in np.flatnonzero(nearest.min(axis=1) == np.arange(len(points))):
        point = points[rank]
        radius = radii[rank]
        near = tree.query_ball_point(point, radius)
        if min(near) < rank:
            continue
        # Beside a gap in a pruned grid, a point on a slope has only its lower side to compare with.
        lopsided = np.linalg.norm(tree.data[near].mean(axis=0) - point) > 0.1 * radius
        if not (peaks and lopsided):
            peaks.append(point)
    return np.array(peaks)


def _merge_ridges(
    peaks: np.ndarray, points: np.ndarray, values: np.ndarray, masses: np.ndarray, length: float
) -> np.ndarray:
    """Replace each chain of neighbouring `peaks` on a ridge by the centroid of its electrons."""
    cells = Cells.of(points, masses, peaks)
    feeble = cells.populations() < _FEWEST_ELECTRONS
    first, second = np.nonzero(cdist(peaks, peaks) < length)
    paths = peaks[first, None] + _ALONG[:, None] * (peaks[second] - peaks[first])[:, None]
    heights = values[KDTree(points).query(paths)[1]]
    level = heights.min(axis=1) > _SHALLOW * heights.max(axis=1)
    links = np.zeros((len(peaks), len(peaks)), dtype=bool)
    links[first, second] = level | (feeble[first] & feeble[second])
    count, chains = connected_components(links)
    centres = []
    for chain in range(count):
        members = peaks[chains == chain]
        inside = chains[cells.owners] == chain
        centres.append(
            members[0] if len(members) == 1 else np.average(points[inside], 0, masses[inside])
        )
    return np.array(centres)


def effective_numbers(points: np.ndarray, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Estimate an atomic number `(A,)` for each of `centres` `(A, 3)`.

    Near a nucleus the density falls as `exp(-2 Z r)`, so Z follows from the nearest point at
    which it has fallen by a factor e.
    """
    numbers = np.ones(len(centres), dtype=int)
    for index, centre in enumerate(centres):
        top = np.linalg.norm(points - centre, axis=1).argmin()
        distances = np.linalg.norm(points - points[top], axis=1)
        lower = np.flatnonzero((values > 0) & (values < values[top] / np.e) & (distances > 0))
        if lower.size:
            nearest = lower[np.lexsort((values[lower], distances[lower].round(6)))[0]]
            slope = (np.log(values[top]) - np.log(values[nearest])) / distances[nearest]
            numbers[index] = np.clip(np.rint(slope / 2), 1, 118)
    return numbers
