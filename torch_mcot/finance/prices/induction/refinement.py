"""Where a grid is refined: in the cells whose width or margins cost the best martingales most."""

import numpy as np

from torch_mcot.finance.prices.induction.flows import Moves
from torch_mcot.finance.prices.induction.grid import Grid
from torch_mcot.finance.prices.induction.lattice import Lattice, locate

_GROWTH = 3.0  # Of the lattice, in one refinement. Less takes more grids, and more overshoots.
_MOST_GROWTH = 1.8  # Of one axis.
_CORE = 0.1  # Of the log price. Errors spread over about this near the forward, and more far out.
_LARGEST = 12e6  # Pairs of a state and a price, at about 100 bytes each.
_MOST_PRICES = 20_000  # Their indices are stored in 16 bits.


def finer_grid(
    lattice: Lattice, moves: list[list[Moves]], margins: list[np.ndarray]
) -> Grid | None:
    """The next grid, from the `moves` of some martingales and the `margins` of each date.

    The answer is None if no finer grid would fit in memory, or none would help.
    """
    grid = lattice.grid
    size = len(grid.prices)
    masses, costs = np.zeros(size), np.zeros(size)
    state_errors = []
    for date, step in enumerate(lattice.steps):
        rows = np.concatenate([each[date].sources // size for each in moves])
        targets = np.concatenate([each[date].targets for each in moves])
        flow = np.concatenate([each[date].masses for each in moves])
        paid = flow * margins[date][rows, targets]
        masses += np.bincount(targets, flow, size)
        costs += np.bincount(targets, paid, size)
        if lattice.payoff.state_is_price and date:
            for axis, own in enumerate(np.unravel_index(rows, [*map(len, step.axes)])):
                nodes = step.axes[axis][own] / grid.scales[date - len(step.axes) + axis]
                places = np.searchsorted(grid.prices, nodes * (1 - 1e-14)).clip(max=size - 1)
                costs += np.bincount(places, paid, size)
        elif grid.states and not grid.is_discrete and date:
            state_errors.append(_cell_errors(grid.states[date - 1], step.axes[0][rows], flow, paid))
    if state_errors and not lattice.payoff.is_proved:
        step = lattice.steps[-1]
        reached = step.next_axes[0][step.index[rows, targets]]
        state_errors.append(_cell_errors(grid.states[-1], reached, flow, paid))
    price_errors = _with_neighbours(
        grid.nodes, _cell_errors(grid.nodes, grid.prices, masses, costs)
    )
    num_axes = 1 + max(len(step.axes) for step in lattice.steps)
    growth = min(min(_GROWTH, _LARGEST / lattice.size) ** (1 / num_axes), _MOST_GROWTH)
    if growth < 1.1:
        return None
    finer = grid.refined(growth, price_errors, state_errors)
    return (
        finer if len(grid.nodes) < len(finer.nodes) and len(finer.prices) < _MOST_PRICES else None
    )


def margins_paid(moves: list[Moves], margins: list[np.ndarray]) -> float:
    """The mean of the `margins (A, n)` of all dates, under one martingale."""
    return sum(
        float(each.masses @ table[each.sources // table.shape[1], each.targets])
        for each, table in zip(moves, margins, strict=True)
    )


def _cell_errors(
    nodes: np.ndarray, points: np.ndarray, masses: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """For each cell of `nodes`, its shares of the `costs` at `points`, and of mass times width.

    A point on a node counts for the cells on both sides, and most for the wider one.
    """
    widths = np.diff(nodes)
    if not len(widths):
        return widths
    after = locate(nodes, points)[0].clip(max=len(widths) - 1)
    before = (after - (nodes[after] == points)).clip(0)
    errors = np.zeros(len(widths))
    for amounts in masses * (widths[before] + widths[after]), costs:
        weights = amounts / (amounts.sum() or 1) / (widths[before] + widths[after])
        for cells in before, after:
            errors += np.bincount(cells, weights, len(widths)) * widths
    return errors


def _with_neighbours(nodes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The `errors` of the cells of prices, raised to what each would have with a neighbour's mass.

    Options do not pin the mass between their strikes, least of all beyond the last. Splitting only
    the cells that it was in would move it to the next ones.
    """
    widths = np.diff(nodes) / nodes[1:]
    places = 2 * np.arcsinh(np.log((nodes[1:] + nodes[:-1]) / 2) / _CORE)
    rates = errors / widths
    from_below = np.maximum.accumulate(rates * np.exp(places)) * np.exp(-places)
    from_above = np.maximum.accumulate((rates * np.exp(-places))[::-1])[::-1] * np.exp(places)
    inherited = np.minimum(np.maximum(from_below, from_above) * widths, 2 * errors.max())
    return np.maximum(errors, inherited / 4)
