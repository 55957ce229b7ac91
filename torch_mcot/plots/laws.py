"""Laws in the plane that a plan induces, as weighted points or as masses in bins."""

from dataclasses import dataclass

import numpy as np

_CHUNK = 2048  # Particles binned at once. More are quicker, and take more memory.
_TAIL = 5e-4  # Of the mass at each end. More may leave the view, and the rest is drawn larger.
_REACH = 0.3  # Of the bulk's range. Points of the tails that are this near stay in view.
_MARGIN = 0.03  # Of the range, so that no dot is cut by the frame.


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One number for each point of each particle, `values (K, M)`, seen from `low` to `high`."""

    name: str
    values: np.ndarray
    low: float
    high: float

    @classmethod
    def framed(cls, name: str, values: np.ndarray, weights: np.ndarray) -> "Coordinate":
        """With all points in view, but for light ones so far out that they would dwarf the rest."""
        masses = np.broadcast_to(weights[:, None], values.shape)
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=masses, method="inverted_cdf")
        reach = _REACH * (high - low)
        near = values[(values >= low - reach) & (values <= high + reach) & (masses > 0)]
        low, high = near.min(), near.max()
        # Matplotlib cannot draw a range that is lost in the rounding of its ends.
        margin = max(_MARGIN * (high - low), 1e-9 * abs(high)) or 1.0
        return cls(name, values, float(low - margin), float(high + margin))

    def edges(self, bins: int) -> np.ndarray:
        """Of equal bins over the view, `(bins + 1,)`."""
        return np.linspace(self.low, self.high, bins + 1)

    @property
    def visible(self) -> np.ndarray:
        """Whether each point is in view, `(K, M)`."""
        return (self.values >= self.low) & (self.values < self.high)

    def indices(self, bins: int) -> np.ndarray:
        """The bin of each point, `(K, M)`; `bins` for one out of view."""
        places = (self.values - self.low) * (bins / (self.high - self.low))
        return np.where(self.visible, places.clip(0, bins - 1), bins).astype(np.intp)


@dataclass(frozen=True, eq=False)
class PointLaw:
    """The law of two coordinates of one point, for particles with `weights (K,)`."""

    across: Coordinate
    up: Coordinate
    weights: np.ndarray

    @property
    def size(self) -> int:
        """The number of atoms."""
        return self.across.values.size

    def atoms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Abscissae, ordinates and masses, each `(size,)`."""
        return self.across.values.ravel(), self.up.values.ravel(), self._masses()

    def histogram(self, bins: int) -> np.ndarray:
        """The masses `(bins, bins)`, with the ordinate first."""
        cells = self.up.indices(bins) * (bins + 1) + self.across.indices(bins)
        masses = np.bincount(cells.ravel(), self._masses(), (bins + 1) ** 2)
        return masses.reshape(bins + 1, bins + 1)[:-1, :-1]

    def _masses(self) -> np.ndarray:
        share = self.size // len(self.weights)
        return np.repeat(self.weights / share, share)


class PairLaw(PointLaw):
    """The law of one coordinate of two different points of a particle."""

    def __init__(self, coordinate: Coordinate, weights: np.ndarray) -> None:
        super().__init__(coordinate, coordinate, weights)

    @property
    def size(self) -> int:
        count, points = self.across.values.shape
        return count * points * (points - 1)

    def atoms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self.across.values
        first, second = np.nonzero(~np.eye(values.shape[1], dtype=bool))
        return values[:, first].ravel(), values[:, second].ravel(), self._masses()

    def histogram(self, bins: int) -> np.ndarray:
        # A particle with n_i points in bin i has n_i n_j pairs in cell (i, j), and n_i (n_i - 1)
        # on the diagonal, so the K M (M - 1) pairs need never be listed.
        indices = self.across.indices(bins)
        masses = np.zeros((bins, bins))
        diagonal = np.zeros(bins)
        for start in range(0, len(indices), _CHUNK):
            rows = indices[start : start + _CHUNK]
            weights = self.weights[start : start + _CHUNK]
            cells = rows + (bins + 1) * np.arange(len(rows))[:, None]
            counts = np.bincount(cells.ravel(), minlength=len(rows) * (bins + 1))
            counts = counts.reshape(len(rows), -1)[:, :-1].astype(float)
            masses += (counts.T * weights) @ counts
            diagonal += weights @ (counts * (counts - 1))
        np.fill_diagonal(masses, diagonal)
        return masses / (self.size // len(indices))
