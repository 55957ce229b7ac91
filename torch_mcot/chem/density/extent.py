"""The lengths of a density, measured on the density itself so that they scale with it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

_NUDGE = 1e-9 * np.sqrt([2, 3, 5])  # A shift of the centres that lies in no mirror plane.
_BORROWED = 1e-3  # The share of the whole density that stands in for a cell with none of its own.


@dataclass(frozen=True, eq=False)
class Cells:
    """A density divided among the Voronoi cells of centres, each point going to the nearest.

    Attributes:
        masses: Electrons at each point, `(P,)`.
        owners: The index of each point's centre, `(P,)`.
        distances: From each point to it, `(P,)`.
        count: The number of centres, A.
    """

    masses: np.ndarray
    owners: np.ndarray
    distances: np.ndarray
    count: int

    @classmethod
    def of(cls, points: np.ndarray, masses: np.ndarray, centres: np.ndarray) -> "Cells":
        """Divide `masses` `(P,)` at `points` `(P, 3)` among `centres` `(A, 3)`."""
        # On a mirror plane, rounding errors would choose, and differently in each unit of length.
        owners = KDTree(centres + _NUDGE * np.ptp(centres, axis=0).max()).query(points)[1]
        distances = np.linalg.norm(points - centres[owners], axis=1)
        return cls(masses, owners, distances, len(centres))

    def populations(self) -> np.ndarray:
        """The electrons in each cell, `(A,)`."""
        return np.bincount(self.owners, self.masses, self.count)

    def radii(self, spacing: float = 0.0) -> np.ndarray:
        """The harmonic mean of the distance in each cell, `(A,)`, for voxels of edge `spacing`."""
        # A point of the quadrature may sit on a centre.
        floor = max(spacing / 2, self.radius_holding(1e-4))
        inverse = np.bincount(
            self.owners, self.masses / np.maximum(self.distances, floor), self.count
        )
        share = _BORROWED / self.count
        return (self.populations() + share * self.masses.sum()) / (inverse + share * inverse.sum())

    def radii_within(self, electrons: float) -> np.ndarray:
        """The distance `(A,)` within which so many `electrons` of each cell lie."""
        return self._radii_passing(electrons, np.argsort(self.distances))

    def radii_beyond(self, electrons: float) -> np.ndarray:
        """The distance `(A,)` beyond which so many `electrons` of each cell lie."""
        return self._radii_passing(electrons, np.argsort(-self.distances))

    def _radii_passing(self, electrons: float, order: np.ndarray) -> np.ndarray:
        radii = np.zeros(self.count)
        owners = self.owners[order]
        for cell in range(self.count):
            own = order[owners == cell]
            passed = own[self.masses[own].cumsum() > electrons]
            radii[cell] = self.distances[passed[0]] if len(passed) else 0
        return radii

    def radius_holding(self, share: float) -> float:
        """The distance from the nearest centre within which `share` of the electrons lie."""
        return float(np.quantile(self.distances, share, weights=self.masses, method="inverted_cdf"))


def valence_length(values: np.ndarray, masses: np.ndarray, share: float = 0.1) -> float:
    """The edge of a cube that holds an electron in the density's outskirts: 3 bohr in water.

    Args:
        values: The density at each point, `(P,)`.
        masses: The electrons there, `(P,)`.
        share: That of the electrons which lie where the density is lower still.
    """
    level = np.quantile(values, share, weights=np.abs(masses), method="inverted_cdf")
    return float(1 / np.cbrt(level))
