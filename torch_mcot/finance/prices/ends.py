"""One end of a price range, on finer and finer grids."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch

from torch_mcot.callbacks import Report
from torch_mcot.finance.prices.hedge import Hedge, OptionPositions, TradingRule
from torch_mcot.finance.prices.induction.cover import Cover, Strategy
from torch_mcot.finance.prices.induction.diagonals import kink_scales
from torch_mcot.finance.prices.induction.flows import Moves, as_martingale
from torch_mcot.finance.prices.induction.grid import Grid, in_money
from torch_mcot.finance.prices.induction.lattice import Lattice
from torch_mcot.finance.prices.induction.refinement import finer_grid, margins_paid
from torch_mcot.finance.prices.law_error import search_with_half_the_strikes
from torch_mcot.finance.prices.market.expiry import call_prices, option_payoffs
from torch_mcot.finance.prices.martingale import Martingale, mean_payoff
from torch_mcot.finance.prices.master import ColumnGeneration
from torch_mcot.finance.prices.portfolios import Portfolios
from torch_mcot.finance.prices.problem import PricingProblem
from torch_mcot.finance.prices.shortfall import largest_shortfall
from torch_mcot.running import work
from torch_mcot.running.log import logger

_SMALL_PRICE = 0.1  # Of the typical payoff. The tolerance of a smaller price is relative to this.
_POLISHED = 1e-3  # Of the tolerance. A bracket so narrow is refined no further, however cheap.
_FAST = 3.0  # A bracket that one grid narrows by this factor is worth another grid.
_MOST_ROUNDS = 3  # Of margins, on one grid. After them a finer grid gains more.
_MOST_REPAIRS = 4  # Of a grid that missed a feature of the payoff. Each costs a search and a solve.
_WORTHWHILE = 0.1  # Of the width. A martingale is sought again if the last one gained this much.
_ROUGHEST = 0.01  # The least accuracy of a solve on one grid. Less would mislead the refinement.
_MISFIT = 1e-7  # Of the forward: the most by which a martingale may miss a quote.
_FIRST_RADIUS, _WARM_RADIUS = 0.1, 0.02  # Of the box around the multipliers, in typical payoffs.


class OutOfWork(Exception):
    """An end has used up its limit on work."""


class End:
    """The highest price of `sign` times the payoff, in units of the typical payoff.

    Attributes:
        inner: The price under the best `martingale` so far.
        inner_is_bound: False if states had to be merged for that price, so it may be too high.
        outer: The cost of the best `hedge` so far.
        law_error: An estimate of how far below `inner` the price can lie, because laws were
            replaced by options. It is infinite until it has been estimated.
        work: The estimated work so far.
        status: Why it is refined no further; None until then.
    """

    def __init__(
        self, problem: PricingProblem, sign: int, on_step: Callable[["End"], None]
    ) -> None:
        self._problem = problem
        self._sign = sign
        self.name = "highest" if sign > 0 else "lowest"
        self._on_step = on_step
        self._portfolios = Portfolios(problem.market.expiries)
        self._multipliers = np.zeros(len(self._portfolios.constants))
        self.work = 0.0
        self._inner_gain = math.inf
        self._search: ColumnGeneration | None = None
        self._searched_hedge: Hedge | None = None
        self._repairs_left = _MOST_REPAIRS
        self.inner = -math.inf
        self.inner_is_bound = False
        self.martingale: Martingale | None = None
        self.outer = math.inf
        self.law_error = 0.0
        if any(expiry.alternate_strikes for expiry in problem.market.expiries):
            self.law_error = math.inf
        self.status: str | None = None
        self._scales = kink_scales(problem.payoff, problem.market.forwards, sign)
        self._use(Grid.first(problem.market, problem.payoff, problem.limits, problem.paths))
        self.hedge: Hedge
        self._offer_hedge(self._multipliers)
        self._offer_empty_hedge()

    @property
    def width(self) -> float:
        """The width of the bracket, relative to the price."""
        return (self.outer - self.inner) / max(abs(self.outer), _SMALL_PRICE)

    @property
    def allowed_width(self) -> float:
        """What the `law_error` leaves of the tolerance. It is negative if that error is larger."""
        return self._problem.tolerance - self.law_error / max(abs(self.outer), _SMALL_PRICE)

    @property
    def converged(self) -> bool:
        """Whether the bracket and the `law_error` together are within the tolerance."""
        return self.width <= self.allowed_width

    def report(self, step: int) -> Report:
        """The hedge's cost, with the width of the bracket as its gap, in money."""
        problem = self._problem
        width = (self.outer - self.inner) * problem.unit * problem.market.expiries[-1].discount
        gap = width if width < math.inf else None
        return Report(step, self.hedge.cost, torch.zeros(1), gap=gap, stage=self.name)

    def refine(self) -> None:
        """Find a martingale and a hedge on the present grid, and set `status` or a finer grid."""
        width_before = self.width
        try:
            moves, margins = self._solve_on_grid()
        except OutOfWork:
            self.status = "work limit"
            return
        logger.info(
            "The %s price is within %.2g on a grid of %d prices and %d nodes in all.",
            self.name,
            self.width,
            len(self._plain.grid.prices),
            self._plain.size,
        )
        if self.width <= self._aim(is_narrowing_fast=width_before >= _FAST * self.width):
            grid = self._grid_with_missed_path()
            if grid is None:
                self.status = "converged"
            else:
                self._inner_gain = math.inf
                self._use(grid)
            return
        grid = finer_grid(self._cover.plain, moves, self._cover.with_raises(margins))
        if grid is None:
            self.status = "stalled"
        else:
            self._use(grid)

    def finish(self) -> None:
        """Hedge with the options that a stopped search had reached, and check a user's payoff."""
        if self._search is not None:
            self._offer_hedge(self._search.best)
        self._cover_shortfall()

    def _grid_with_missed_path(self) -> Grid | None:
        """A grid through a path on which the hedge fell far short, as in a narrow corridor."""
        path = self._cover_shortfall()
        if path is None or self.width <= self._problem.tolerance or not self._repairs_left:
            return None
        self._repairs_left -= 1
        return self._plain.grid.with_prices(path)

    def _cover_shortfall(self) -> np.ndarray | None:
        """Add cash if a search finds the hedge short of a user's payoff, and return that path."""
        problem = self._problem
        if problem.payoff.is_proved or self.hedge is self._searched_hedge:
            return None
        typical = problem.paths
        if self.martingale is not None:
            typical = np.r_[typical, self.martingale.draw(len(typical)).numpy()]
        found, path = largest_shortfall(problem, self.hedge, self._sign, typical)
        if added := 2 * found:  # Twice as much allows for a worse path nearby.
            logger.info("A search added %.2g of the typical payoff to a hedge's cash.", added)
            self.outer += added
            cash = self._sign * added * problem.unit * problem.market.expiries[-1].discount
            self.hedge = dataclasses.replace(
                self.hedge, cost=self.hedge.cost + cash, cash=self.hedge.cash + cash
            )
        self._searched_hedge = self.hedge
        return path if added else None

    def _aim(self, is_narrowing_fast: bool) -> float:
        """The width to stop at. It is below the tolerance while going on is cheap."""
        if self.work < work.PRICE_POLISH:
            return _POLISHED * self._problem.tolerance
        is_cheap = is_narrowing_fast and self.work < work.PRICE_END / 4
        tolerance = self._problem.tolerance
        if is_cheap:
            return tolerance / 10
        return self.allowed_width if self.allowed_width > tolerance / 10 else tolerance

    def _use(self, grid: Grid) -> None:
        """Tabulate the payoff for the martingales and, with states that suit it, for the hedges."""
        grid = dataclasses.replace(grid, scales=grid.forwards)
        plain = covered = Lattice.of(self._problem.payoff, grid, self._sign / self._problem.unit)
        if (self._scales != grid.forwards).any():
            scaled = dataclasses.replace(grid, scales=self._scales)
            covered = Lattice.of(plain.payoff, scaled, plain.factor)
        self._cover = Cover(covered)
        self._plain = plain
        self.work += work.PAYOFF * self._cover.evaluations

    def _spend(self, amount: float) -> None:
        self.work += amount
        self._on_step(self)
        if self.work > self._problem.allowance:
            raise OutOfWork

    def _solve_on_grid(self) -> tuple[list[list[Moves]], list[np.ndarray]]:
        """The moves of the martingales that were found, and the last margins.

        Margins depend on the options, so they are held fixed while those are chosen again.
        """
        moves = []
        if self._inner_gain > _WORTHWHILE * (self.outer - self.inner) or self.martingale is None:
            before = self.inner
            search = self._optimise(self._plain, needs_fit=True)
            if search.fits:
                self._offer_martingale(search.moves())
            self._inner_gain = self.inner - before
            if search.fits and self.law_error == math.inf:
                self._estimate_law_error(search)
        cost, strategy = self._offer_hedge(self._multipliers)
        margins = strategy.margins
        for _ in range(_MOST_ROUNDS):
            if self.width <= self._aim(is_narrowing_fast=True):
                break
            held_fixed = self._cover.with_raises(margins)
            search = self._optimise(self._cover.lattice.with_rewards(margins), needs_fit=False)
            moves.append(search.moves())
            cost, strategy = self._offer_hedge(search.best)
            margins = list(map(np.maximum, margins, strategy.margins))
            # What the margins do not explain of the width is for a better martingale to gain.
            unexplained = search.capital - self.inner - margins_paid(moves[-1], held_fixed)
            self._inner_gain = max(self._inner_gain, unexplained / 2)
            if min(cost, self.outer) - search.capital <= (search.capital - self.inner) / 2:
                break
            moves.append(strategy.worst_moves)
        return moves or [strategy.worst_moves], margins

    def _optimise(self, lattice: Lattice, needs_fit: bool) -> ColumnGeneration:
        radius = _WARM_RADIUS if self._multipliers.any() else _FIRST_RADIUS
        search = ColumnGeneration(lattice, self._portfolios, self._multipliers, radius, self._spend)
        self._search = search
        # There is no use in solving a grid far better than it resolves the price.
        accuracy = min(self.width / 20, _ROUGHEST)
        if self.martingale is None:
            accuracy = min(self._problem.tolerance / 10, _ROUGHEST)
        search.run(accuracy, _SMALL_PRICE, needs_fit)
        self._search = None
        # A search that failed has left its multipliers anywhere.
        self._multipliers = search.best if search.fits or not needs_fit else 0 * search.best
        return search

    def _estimate_law_error(self, solved: ColumnGeneration) -> None:
        expiries = self._problem.market.expiries
        search = search_with_half_the_strikes(self._plain, expiries, solved.best, self._spend)
        search.run(min(self._problem.tolerance / 10, _ROUGHEST), _SMALL_PRICE, needs_fit=False)
        self.law_error = max(search.capital - solved.capital, 0.0) / 2

    def _offer_martingale(self, moves: list[Moves]) -> None:
        """Keep the martingale of `moves`, if it fits the quotes and has the best price so far."""
        grid, payoff = self._plain.grid, self._problem.payoff
        martingale = as_martingale(self._plain, moves, in_money(grid.forwards, grid.prices, payoff))
        for date, expiry in enumerate(self._problem.market.expiries):
            prices, masses = (each.numpy() for each in martingale.marginal(date))
            calls = call_prices(prices / expiry.forward, masses, np.r_[0, expiry.knots])
            bids, asks = expiry.call_bounds()
            if np.maximum(np.r_[1, bids] - calls, calls - np.r_[1, asks]).max() > _MISFIT:
                logger.info("Rounding made a martingale miss the quotes of date %d.", date)
                return
        mean, is_bound = mean_payoff(martingale, payoff, self._sign)
        if (value := mean * self._plain.factor) > self.inner:
            self.inner = value
            self.inner_is_bound = is_bound
            self.martingale = martingale

    def _offer_hedge(self, multipliers: np.ndarray) -> tuple[float, Strategy]:
        """Keep the hedge with these options, if it is the cheapest so far. Returns its cost too."""
        cover, expiries = self._cover, self._problem.market.expiries
        prices = cover.lattice.grid.prices
        positions = self._portfolios.positions(multipliers)
        pairs = list(zip(expiries, positions, strict=True))
        strategy = cover.strategy(
            [option_payoffs(expiry.knots, held, prices) for expiry, held in pairs],
            [calls.sum() for calls, _ in positions],
        )
        self.work += work.MARGIN_NODE * cover.lattice.size
        cost = strategy.cash + sum(expiry.cost(held) for expiry, held in pairs)
        if cost < self.outer:
            self.outer = cost
            self.hedge = self._in_money(cost, strategy.cash, positions, strategy.positions)
        return cost, strategy

    def _offer_empty_hedge(self) -> None:
        """Holding nothing covers a payoff that is never positive, and needs no margins."""
        plain = self._plain
        tables = [plain.settlement, *(step.rewards for step in plain.steps)]
        is_covered = self._sign < 0 if plain.payoff.is_proved else max(map(np.max, tables)) <= 0
        if is_covered and self.outer > 0:
            positions = self._portfolios.positions(0 * self._multipliers)
            slopes = [np.zeros(step.index.shape) for step in self._cover.lattice.steps]
            self.outer = 0.0
            self.hedge = self._in_money(0.0, 0.0, positions, slopes)

    def _in_money(
        self, cost: float, cash: float, positions: list[np.ndarray], slopes: list[np.ndarray]
    ) -> Hedge:
        """The hedge of the payoff itself, in the user's units."""
        problem, lattice = self._problem, self._cover.lattice
        expiries = problem.market.expiries
        today = expiries[-1].discount / lattice.factor
        options = []
        for expiry, held in zip(expiries, positions, strict=True):
            calls, puts = torch.from_numpy(held * today / (expiry.discount * expiry.forward) + 0.0)
            strikes = torch.tensor(expiry.strikes, device="cpu")
            options.append(OptionPositions(strikes, calls, puts, expiry.forward, expiry.discount))
        rule = TradingRule(
            problem.payoff,
            lattice.grid.forwards,
            lattice.grid.prices,
            [step.axes for step in lattice.steps],
            [table / (lattice.factor * expiries[-1].forward) for table in slopes],
        )
        limits = (0.0, math.inf) if problem.payoff.is_proved else problem.limits
        return Hedge(cost * today + 0.0, cash * today + 0.0, tuple(options), limits, rule)
