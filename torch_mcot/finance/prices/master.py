"""The best positions in the options for one lattice, by column generation.

A column is a martingale from one price of the first date. The programme mixes columns so that they
fit the quotes. Its multipliers are what the options of each date pay at the strikes, and the
backward induction for those gives both a hedge and new columns.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from torch_mcot.finance.prices.induction.flows import Moves, Splits, flows_from, mixed
from torch_mcot.finance.prices.induction.lattice import Envelope, Lattice
from torch_mcot.finance.prices.portfolios import Portfolios
from torch_mcot.running import budget, work

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_strategy": 4,  # The primal method: new columns leave the basis feasible.
    "simplex_scale_strategy": 0,  # The columns are scaled already, and more takes a third longer.
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
}
_FITS = 1e-9  # The most mass by which a mixture that counts as fitting may miss a row.
_FITS_ROUGHLY = 1e-3  # Summed over the rows. With more, a wider box might hold a far better hedge.
_GOOD = 0.6  # A step is good if it gains this share of what the programme foresaw for it.
_WIDER = 2.0  # Of the box, after a good step. More overshoots, and less takes more steps.
_BOLD_ROUNDS = 80  # Most searches end within so many. One that does not needs more damping.
_LEAST_GAIN = 3e-9  # Of a new column. HiGHS would not tell less from none.
_ORIGINS = 24  # The fewest columns that a round tries. More take fewer rounds, but longer ones.
_COLUMNS_PER_ROW = 5  # Beyond this the worst are dropped, as they slow each pivot.
_WIDEST = 1e6  # Of the box, in typical payoffs. If a row is still missed, the grid cannot fit it.


@dataclass(frozen=True)
class _Damping:
    """How the multipliers are kept from swinging. More of it wastes fewer steps, but shorter ones.

    Attributes:
        smoothing: The weight of the best multipliers so far in those that are tried.
        after_gain: The factor of the box after a step that gained, but was not good.
        after_no_gain: The same after a step that gained nothing.
        narrowest: The least box, as a share of the first.
    """

    smoothing: float
    after_gain: float
    after_no_gain: float
    narrowest: float


_BOLD = _Damping(smoothing=0.5, after_gain=1.0, after_no_gain=0.9, narrowest=0.05)
_CAREFUL = _Damping(smoothing=0.8, after_gain=1.2, after_no_gain=0.95, narrowest=0.2)


class ColumnGeneration:
    """Each row may buy or sell mass at prices that keep its multiplier in a box around the best.

    Attributes:
        best: The multipliers with the least `capital` so far.
        capital: The cost of the cheapest hedge on the lattice so far.
        fits: Whether the latest mixture fits the quotes.
    """

    def __init__(
        self,
        lattice: Lattice,
        portfolios: Portfolios,
        start: np.ndarray,
        radius: float,
        spend: Callable[[float], None],
    ) -> None:
        """`radius` is that of the first box, and `spend` is told of all work that is done."""
        self._lattice = lattice
        self._portfolios = portfolios
        self._spend = spend
        self._bases = portfolios.bases(lattice.grid.prices)
        self._radii = np.full(len(start), radius)
        self._first_radius = radius
        self._splits: list[list[Splits]] = []
        self._weights = np.zeros(0)
        self._model = self._empty_model()
        self._num_fixed = self._model.getNumCol()
        prices = lattice.grid.prices
        even = np.linspace(0, len(prices), _ORIGINS, endpoint=False).astype(int)
        self._groups = np.union1d(even, np.searchsorted(prices, portfolios.expiries[0].knots))
        self.best = start
        self.capital = math.inf
        self.fits = False

    def run(self, accuracy: float, small: float, needs_fit: bool) -> None:
        """Go on until the mixture's value is near the `capital`, and it fits the quotes.

        `accuracy` is relative to the capital, or to `small` if that is more. Unless it `needs_fit`,
        the mixture has to fit only roughly.
        """
        self._try(self.best, None)
        for count in itertools.count():
            if (solution := self._solve()) is None:
                return
            value, multipliers, misses = solution
            is_missed = misses > _FITS
            self.fits = not is_missed.any()
            foreseen = self.capital - value
            is_done = foreseen <= accuracy * max(abs(self.capital), small)
            if is_done and (self.fits or (not needs_fit and misses.sum() <= _FITS_ROUGHLY)):
                return
            damping = _BOLD if count < _BOLD_ROUNDS else _CAREFUL
            before = self.capital
            trial = multipliers + damping.smoothing * (self.best - multipliers)
            added = self._try(trial, multipliers) or self._try(multipliers, multipliers)
            if not added and self.fits:
                return
            gain = before - self.capital
            if is_done or not added or gain > _GOOD * (1 - damping.smoothing) * foreseen:
                self._radii[is_missed] *= _WIDER
            elif gain > 0:
                self._radii[is_missed] *= damping.after_gain
            else:
                least = damping.narrowest * self._first_radius
                self._radii = np.maximum(self._radii * damping.after_no_gain, least)
            if self._radii.max() > _WIDEST:
                return

    def moves(self) -> list[Moves]:
        """Those of the latest mixture."""
        used = np.flatnonzero(self._weights > 0)
        parts = [self._splits[column] for column in used]
        return mixed(self._lattice.grid.prices, parts, self._weights[used])

    def _empty_model(self) -> highspy.Highs:
        """The rows, with columns for buying and selling mass, call prices, and escaping mean."""
        model = highspy.Highs()
        for option in _OPTIONS.items():
            model.setOptionValue(*option)
        portfolios = self._portfolios
        targets, nothing = portfolios.constants, np.zeros(0, np.int32)
        model.addRows(len(targets), targets, targets, 0, nothing, nothing, np.zeros(0))
        identity = sparse.eye_array(len(targets))
        _add_columns(model, sparse.vstack([identity, -identity]), np.zeros(2 * len(targets)))
        _add_columns(
            model, -portfolios.to_calls, 0 * portfolios.bids, portfolios.bids, portfolios.asks
        )
        if np.isfinite(gains := self._lattice.steps[0].far_gains[0]):
            escape = np.zeros((1, len(targets)))
            escape[0, portfolios.slope_rows] = 1
            _add_columns(model, escape, np.array([gains]))
        return model

    def _try(self, trial: np.ndarray, multipliers: np.ndarray | None) -> int:
        """Hedge with the options `trial`, and add the martingales that gain on `multipliers`."""
        lattice, portfolios = self._lattice, self._portfolios
        parts = portfolios.by_date(trial)
        options = [basis @ part for basis, part in zip(self._bases, parts, strict=True)]
        envelopes = lattice.envelopes(options, trial[portfolios.slope_rows].tolist())
        needed, slope = lattice.first_line(envelopes)
        if (capital := needed + portfolios.cost(trial)) < self.capital:
            self.capital = capital
            self.best = portfolios.with_line(trial, needed, slope)
        flows = flows_from(lattice, envelopes, self._origins(envelopes, options[0], slope))
        columns = np.hstack(
            [law @ basis for law, basis in zip(flows.laws, self._bases, strict=True)]
        )
        columns[:, portfolios.slope_rows] += flows.escaped.T
        # A martingale from a far price is scaled down, so that its entries are like the others'.
        scales = 1 / np.maximum(columns[:, portfolios.slope_rows[0]], 1)
        columns *= scales[:, None]
        values = flows.values * scales
        chosen = np.arange(len(values))
        if multipliers is not None:
            chosen = np.flatnonzero(values - columns @ multipliers > _LEAST_GAIN)
        _add_columns(self._model, columns[chosen], values[chosen])
        for column in chosen.tolist():
            self._splits.append(flows.splits_of(column))
            for splits in self._splits[-1]:
                splits.masses[:] *= scales[column]
        self._spend(work.ENVELOPE_NODE * lattice.size + 1e5 * len(parts) * (1 + len(chosen) / 20))
        return len(chosen)

    def _origins(self, envelopes: list[Envelope], options: np.ndarray, slope: float) -> np.ndarray:
        """In each group of prices, the one from which the most capital is needed."""
        lattice = self._lattice
        prices, step = lattice.grid.prices, lattice.steps[0]
        following = envelopes[1].values if len(envelopes) > 1 else lattice.settlement
        needed = step.reached(following)[0] + step.rewards[0] - options - slope * prices
        groups = np.searchsorted(self._groups, np.arange(len(prices)), "right")
        return np.lexsort((-needed, groups))[self._groups]

    def _solve(self) -> tuple[float, np.ndarray, np.ndarray] | None:
        """The best mixture's value, its multipliers, and the mass by which it misses each row."""
        model, count = self._model, len(self.best)
        costs = np.r_[self._radii - self.best, self._radii + self.best]
        model.changeColsCost(2 * count, np.arange(2 * count, dtype=np.int32), costs)
        for _ in range(2):
            # In a thread of its own, HiGHS leaves the caller's pool of workers alone.
            budget.in_own_thread(model.run)
            pivots = model.getInfo().simplex_iteration_count
            self._spend(work.price_master(pivots, count, model.getNumNz()))
            if model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
            model.clearSolver()
        else:
            return None
        solution = model.getSolution()
        value = -model.getObjectiveValue()
        amounts = np.array(solution.col_value)
        multipliers = -np.array(solution.row_dual)
        self._weights = amounts[self._num_fixed :]
        if len(self._splits) > _COLUMNS_PER_ROW * count + 4 * _ORIGINS:
            self._drop_worst(np.array(solution.col_dual)[self._num_fixed :])
        return value, multipliers, amounts[: 2 * count].reshape(2, -1).max(0)

    def _drop_worst(self, reduced_costs: np.ndarray) -> None:
        is_kept = reduced_costs <= max(np.quantile(reduced_costs, 0.6), 1e-9)
        dropped = (self._num_fixed + np.flatnonzero(~is_kept)).astype(np.int32)
        self._model.deleteCols(len(dropped), dropped)
        self._splits = [self._splits[column] for column in np.flatnonzero(is_kept)]
        self._weights = self._weights[is_kept]


def _add_columns(
    model: highspy.Highs,
    columns: Any,
    values: np.ndarray,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
) -> None:
    """Add the rows of `columns` as columns, whose `values` are to be maximised."""
    entries = sparse.csr_array(columns)
    model.addCols(
        len(values),
        -values,
        np.zeros(len(values)) if lower is None else lower,
        np.full(len(values), np.inf) if upper is None else upper,
        entries.nnz,
        entries.indptr[:-1].astype(np.int32),
        entries.indices.astype(np.int32),
        entries.data,
    )
