"""Stand-ins for the nuclei of a density that comes without atoms."""

import numpy as np
from scipy.spatial import KDTree

# Bohr. A hydrogen's peak is the highest point only this far along its bond.
_PEAK_RADIUS = 0.3
_NEIGHBOURS = 18
_MOST_PEAKS = 100


def find_peaks(points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the local maxima `(A, 3)` of `values` `(P,)` at `points` `(P, 3)`, highest first."""
    centroid = np.average(points, axis=0, weights=np.abs(weights * values))
    dense = np.flatnonzero(values >= min(0.03, 0.1 * values.max()))
    # On a plateau, the point nearest the middle counts as the highest.
    ranked = dense[np.lexsort((np.linalg.norm(points[dense] - centroid, axis=1), -values[dense]))]
    # Atom-centred grids crowd thousands of points into a small cell; its highest stands for all.
    cells = np.floor(points[ranked] * (3 / _PEAK_RADIUS))
    ranked = ranked[np.sort(np.unique(cells, axis=0, return_index=True)[1])]

    tree = KDTree(points[ranked])
    # Where points are sparse, a peak must still top its neighbours on all sides.
    reach = tree.query(points[ranked], [min(_NEIGHBOURS + 1, len(ranked))])[0][:, 0]
    radii = np.maximum(_PEAK_RADIUS, 1.01 * np.maximum(reach, np.cbrt(np.abs(weights[ranked]))))
    peaks: list[np.ndarray] = []
    for rank, (point, radius) in enumerate(zip(points[ranked], radii, strict=True)):
        near = tree.query_ball_point(point, radius)
        if min(near) < rank:
            continue
        # Beside a gap in a pruned grid, a point on a slope has only its lower side to compare with.
        lopsided = np.linalg.norm(tree.data[near].mean(axis=0) - point) > 0.1 * radius
        if not (peaks and lopsided):
            peaks.append(point)
    return np.array(peaks[:_MOST_PEAKS])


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
