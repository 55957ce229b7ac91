"""A density on a box in two or three dimensions, integrated on cells that are halved as needed."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from torch_mcot.marginals.integration.gauss import Rule
from torch_mcot.marginals.integration.panels import Function

_ORDER = 9  # Nodes along each axis of a cell. More suit smooth densities, fewer suit edges.
# Along each axis. They set the narrowest peak that is sure to be seen. With equal counts, an edge
# along a diagonal would cut all cells alike, and their errors would add up instead of cancelling.
_FIRST_CELLS = {2: (34, 38), 3: (8, 10, 14)}
_MOST_ON_A_FACE = 30  # Times the highest inner node. A pole just beside a node would swamp the sum.
# Each trades time for accuracy. Only densities with a curved edge or a kink use all of the values.
_TOLERANCE = {2: 1e-12, 3: 1e-9}
_MOST_VALUES = {2: 2**23, 3: 2**25}
_VALUES_AT_ONCE = 2**18


class BoxCells(NamedTuple):
    """Boxes that tile the domain, and what their nodes have shown of the density.

    Attributes:
        lows: Their lower corners `(C, d)`.
        widths: Shape `(C, d)`.
        masses: The integral `(C,)` over each.
        errors: An estimate `(C, d)` of its error, by the axis that is to blame.
        peaks: The largest value `(C,)` at a node.
        means: The center of mass `(C, d)`, in units of `widths` from `lows`.
        covariances: Shape `(C, d, d)`, in the same units.
    """

    lows: np.ndarray
    widths: np.ndarray
    masses: np.ndarray
    errors: np.ndarray
    peaks: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def selected(self, chosen: np.ndarray) -> "BoxCells":
        """Only the `chosen` cells."""
        return BoxCells(*(field[chosen] for field in self))

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the normalised density, each `(d,)`."""
        shares = self.masses / self.masses.sum()
        centers = self.lows + self.widths * self.means
        mean = shares @ centers
        within = self.widths**2 * self.covariances.diagonal(0, 1, 2)
        return mean, np.sqrt(shares @ ((centers - mean) ** 2 + within))


def _joined(parts: list[BoxCells]) -> BoxCells:
    return BoxCells(*map(np.concatenate, zip(*parts, strict=True)))


def _lobatto() -> Rule:
    """Nodes on [-1, 1] and weights. They include the ends, so no edge slips between two cells."""
    last = legendre.Legendre.basis(_ORDER - 1)
    nodes = np.r_[-1, last.deriv().roots(), 1]
    return nodes, 2 / (_ORDER * (_ORDER - 1) * last(nodes) ** 2)


@functools.cache
def _unit_rule(dim: int, order: int) -> Rule:
    """Nodes `(order ** dim, dim)` in the unit cube, and weights that sum to 1."""
    nodes, weights = _lobatto() if order == _ORDER else legendre.leggauss(order)
    # Just inside the faces, a jump along one belongs to neither neighbour.
    nodes = (nodes.clip(-1 + 1e-11, 1 - 1e-11) + 1) / 2
    grid = np.array(list(itertools.product(nodes, repeat=dim)))
    return grid, functools.reduce(np.multiply.outer, [weights / 2] * dim).ravel()


def _evaluated(
    density: Function, lows: np.ndarray, widths: np.ndarray, order: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For some cells at a time: which they are, their nodes `(c, Q, d)` and the values there."""
    nodes = _unit_rule(lows.shape[1], order)[0]
    step = _VALUES_AT_ONCE // len(nodes)
    for start in range(0, len(lows), step):
        rows = slice(start, start + step)
        low, width = lows[rows, None], widths[rows, None]
        margin = 2 * np.spacing(np.abs(low) + width) / width
        points = low + width * nodes.clip(margin, 1 - margin)
        yield rows, points, density(points.reshape(-1, lows.shape[1])).reshape(points.shape[:2])


def _inspect(density: Function, lows: np.ndarray, widths: np.ndarray) -> BoxCells:
    dim = lows.shape[1]
    nodes, weights = _unit_rule(dim, _ORDER)
    products = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    is_inner = (np.abs(nodes - 0.5) < 0.49).all(1)
    parts = []
    for rows, _, values in _evaluated(density, lows, widths, _ORDER):
        values = np.minimum(values, _MOST_ON_A_FACE * values[:, is_inner].max() or np.inf)
        volumes = widths[rows].prod(1)
        averages = values @ weights
        shares = values * weights / averages.clip(min=1e-300)[:, None]
        means = shares @ nodes
        covariances = (shares @ products).reshape(-1, dim, dim) - means[..., None] * means[:, None]
        errors = _errors(values.reshape(-1, *[_ORDER] * dim)) * volumes[:, None]
        found = volumes * averages, errors, values.max(1), means, covariances
        parts.append(BoxCells(lows[rows], widths[rows], *found))
    return _joined(parts)


def _errors(values: np.ndarray) -> np.ndarray:
    """The error `(C, d)` of the mean of `values (C, 9, ..., 9)`, along each axis.

    It is judged by the last Legendre coefficients, and by how fast they fall.
    """
    nodes, weights = _lobatto()
    to_series = np.linalg.inv(legendre.legvander(nodes, _ORDER - 1))[-4:]
    dim = values.ndim - 1
    across = functools.reduce(np.multiply.outer, [weights / 2] * (dim - 1)).ravel()
    errors = []
    for axis in range(1, dim + 1):
        lines = np.moveaxis(values, axis, 1).reshape(len(values), _ORDER, -1)
        sizes = np.abs(to_series @ lines) @ across
        earlier, last = sizes[:, :2].sum(1), sizes[:, 2:].sum(1)
        fall = 4 * last / np.maximum(earlier, 4 * last).clip(min=1e-300)
        errors.append(last * fall**4 / 16)
    return np.column_stack(errors)


def fit_cells(density: Function, low: np.ndarray, high: np.ndarray) -> tuple[BoxCells, float]:
    """Halve the cells with the largest errors, until they are small or the work is spent.

    Returns:
        The cells that carry mass, and an estimate of the relative error of low moments.
    """
    dim = len(low)
    counts = _FIRST_CELLS[dim]
    corners = np.array(list(itertools.product(*map(range, counts))))
    widths = np.tile((high - low) / counts, (len(corners), 1))
    cells = _inspect(density, low + corners * widths, widths)
    cells_left = _MOST_VALUES[dim] // _ORDER**dim
    history: list[tuple[float, np.ndarray]] = []
    while True:
        cells = cells.selected(cells.masses > 0)
        if not len(cells.masses):
            return cells, 0.0
        mass = cells.masses.sum()
        error = cells.errors.sum() / mass
        history.append((error, np.r_[np.log(mass), *cells.mean_and_std()]))
        # A cell that is nearly as narrow as the rounding of its corners cannot be halved.
        errors = cells.errors * (cells.widths > 1e-12 * np.maximum(abs(cells.lows), high - low))
        if errors.sum() <= _TOLERANCE[dim] * mass or cells_left <= 0:
            return cells, _final_error(history)
        worst = errors.max(1)
        # The worst cells, which hold four fifths of the error, so far as the work allows.
        ranked = np.argsort(-worst, kind="stable")
        wanted = np.searchsorted(worst[ranked].cumsum(), 0.8 * worst.sum()) + 1
        chosen = ranked[: min(wanted, cells_left // 2**dim + 64)]
        axes = errors[chosen] >= worst[chosen, None] / 4
        lows, widths = _halved(cells.lows[chosen], cells.widths[chosen], axes)
        cells_left -= len(lows)
        cells = _joined([cells.selected(ranked[len(chosen) :]), _inspect(density, lows, widths)])


def _final_error(history: list[tuple[float, np.ndarray]]) -> float:
    """The last sum of errors or, if less, how far the moments moved since it was twice that.

    Along an edge the errors of the cells mostly cancel, which their sum does not show.
    """
    error, last = history[-1]
    coarser = [index for index, (each, _) in enumerate(history) if each > 2 * error]
    if not coarser:
        return error
    units = np.r_[1, np.tile(last[-(len(last) // 2) :], 2)]
    return min(error, max((abs(each - last) / units).max() for _, each in history[coarser[-1] :]))


def _halved(
    lows: np.ndarray, widths: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners and widths of the parts of cells, each cut along its `axes (C, d)`."""
    widths = np.where(axes, widths / 2, widths)
    sides = np.array(list(itertools.product((False, True), repeat=lows.shape[1])))
    cell, side = np.nonzero(~(sides & ~axes[:, None]).any(2))
    return lows[cell] + sides[side] * widths[cell], widths[cell]


def cell_rule(density: Function, cells: BoxCells, error: float) -> Rule:
    """Points `(Q, d)` and weights that sum to 1, for cells whose relative `error` is known.

    Each cell gets as few points as add no more than its share of that error to smooth functions.
    """
    dim = cells.lows.shape[1]
    mass = cells.masses.sum()
    allowed = max(error, _TOLERANCE[dim]) * mass / len(cells.masses)
    # Polynomials of a usual degree change over about a deviation.
    sizes = (cells.widths / cells.mean_and_std()[1]).max(1) / 4
    is_small = cells.masses * sizes**3 <= np.maximum(allowed, cells.errors.sum(1))
    rules = [_matching_points(cells.selected(is_small))]
    is_left = ~is_small
    for order in (2, 3, 4, 6, _ORDER):
        is_fine = is_left & ((cells.masses * sizes ** (2 * order) <= allowed) | (order == _ORDER))
        tried = np.flatnonzero(is_fine)
        for rows, points, values in _evaluated(
            density, cells.lows[tried], cells.widths[tried], order
        ):
            own = tried[rows]
            weights = values * _unit_rule(dim, order)[1] * cells.widths[own].prod(1)[:, None]
            agrees = (np.abs(weights.sum(1) - cells.masses[own]) <= allowed) | (order == _ORDER)
            # The fit's own masses are safe from a pole beside a node.
            weights *= (cells.masses[own] / weights.sum(1).clip(min=1e-300))[:, None]
            rules.append((points[agrees].reshape(-1, dim), weights[agrees].ravel()))
            is_left[own[agrees]] = False
    points, weights = map(np.concatenate, zip(*rules, strict=True))
    return points[weights > 0], weights[weights > 0] / weights.sum()


def gauss_rule(density: Function, lows: np.ndarray, widths: np.ndarray, order: int) -> Rule:
    """`order` nodes along each axis of cells `(C, d)`, with weights that sum to 1."""
    dim = lows.shape[1]
    rules = [
        (
            points.reshape(-1, dim),
            values * _unit_rule(dim, order)[1] * widths[rows].prod(1)[:, None],
        )
        for rows, points, values in _evaluated(density, lows, widths, order)
    ]
    points, weights = map(np.concatenate, zip(*rules, strict=True))
    return points, weights.ravel() / weights.sum()


def _matching_points(cells: BoxCells) -> Rule:
    """For each cell, 2 d points with its mass, mean and covariance."""
    dim = cells.lows.shape[1]
    variances, axes = np.linalg.eigh(cells.covariances)
    steps = (axes * np.sqrt(dim * variances.clip(min=0))[:, None]).swapaxes(1, 2)
    units = cells.means[:, None] + np.concatenate([steps, -steps], axis=1)
    points = cells.lows[:, None] + cells.widths[:, None] * units
    return points.reshape(-1, dim), np.repeat(cells.masses / (2 * dim), 2 * dim)
