"""`price_range`: the prices of a payoff that the quoted options allow."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.errors import warn_unconverged
from torch_mcot._support.precision import built_on_cpu
from torch_mcot.callbacks import Callback, Monitor
from torch_mcot.callbacks.progress import with_progress_bar
from torch_mcot.finance.prices.ends import End
from torch_mcot.finance.prices.growth import growth_of
from torch_mcot.finance.prices.market.arbitrage import Market, without_arbitrage
from torch_mcot.finance.prices.market.expiry import Expiry
from torch_mcot.finance.prices.market.laws import Atoms, expiries_of
from torch_mcot.finance.prices.market.quotes import Quotes
from torch_mcot.finance.prices.martingale import Martingale, any_martingale
from torch_mcot.finance.prices.payoffs.base import Payoff
from torch_mcot.finance.prices.payoffs.functions import PathFunction, as_payoff
from torch_mcot.finance.prices.payoffs.structure import with_least_state
from torch_mcot.finance.prices.problem import PricingProblem
from torch_mcot.finance.prices.result import PriceEnd, PriceRange
from torch_mcot.finance.prices.shortfall import varied_paths
from torch_mcot.marginals.inputs import as_law
from torch_mcot.running import budget, work
from torch_mcot.solvers.result import Interrupted

_TYPICAL_PATHS = 4096  # They set the payoff's scale and the first states, and need be only rough.
_ADVICE = {
    "time limit": "Raise time_limit to go on.",
    "work limit": "Give a time_limit to go on for that long, or math.inf to go on to the end.",
    "callback": "A callback asked to stop.",
    "stalled": "No grid that fits in memory resolves this payoff better. Raise the tolerance, or "
    "use a built-in payoff if one fits.",
}


@built_on_cpu
def price_range(
    dates: Sequence[Any],
    payoff: Payoff | Callable[[Tensor], Any],
    *,
    tolerance: float = 0.01,
    widen: bool = False,
    time_limit: float | None = None,
    progress: bool = True,
    callbacks: Iterable[Callback] | Callback = (),
) -> PriceRange:
    """The lowest and the highest price of `payoff` under any martingale that fits the `dates`.

    Args:
        dates: In order of time, each a `Quotes` or a law of the price. A law's forward is its mean,
            and its discount is 1.
        payoff: What is paid on the last date: an `Asian`, `Lookback`, `Barrier`, `SumOverSteps` or
            `RunningState` or, for up to three dates, any function from paths `(K, T)` to `(K,)`.
        tolerance: The relative width of each end's bracket at which it counts as converged. It is
            relative to that end, but to no less than a tenth of the typical payoff.
        widen: Whether to remove an arbitrage by widening the spreads by the least total amount.
        time_limit: In seconds; it may be `math.inf`. Without one, a problem that is too large to
            finish in a minute or two stops at a limit on the work.
        progress: Whether a terminal shows the brackets meanwhile.
        callbacks: After each step they get the cost of one end's hedge, and its bracket's width as
            the gap. They may stop the run.

    Returns:
        Both ends, each with a hedge and a martingale. Whenever the work stops, they are valid.

    Raises:
        InfeasibleError: The dates hold an arbitrage, whose strikes and dates the message lists.
        Interrupted: Ctrl-C or SIGTERM came. Its `result` is the range so far.

    Warns:
        ConvergenceWarning: It stopped at a limit, with a bracket wider than the tolerance.
    """
    contract = as_payoff(payoff)
    tolerance = checks.positive("tolerance", tolerance)
    limits = budget.Budget(budget.checked_time_limit(time_limit))
    watchers = with_progress_bar(callbacks, progress)
    with torch.no_grad(), limits.in_force():
        with budget.suspended():  # Without a first hedge there is no result.
            market = without_arbitrage(_expiries(dates, contract, tolerance), widen)
            fallback = any_martingale(market)
            paths = _typical_paths(fallback, market)
            unit = _typical_size(contract.of_paths(paths), market)
            growth = growth_of(contract, market, unit)
            if isinstance(contract, PathFunction):
                varied = varied_paths(paths / market.forwards).clip(*growth.limits)
                contract = with_least_state(contract, varied * market.forwards)
        allowance = math.inf if limits.has_time_limit else work.PRICE_END
        problem = PricingProblem(market, contract, unit, paths, growth.limits, tolerance, allowance)
        signs = [sign for sign in (1, -1) if sign not in growth.unbounded]
        with Monitor(watchers, {"num_dates": paths.shape[1], "tolerance": tolerance}) as monitor:
            ends = _narrowed(problem, signs, monitor, limits)
    lowest, highest = (_result(problem, ends, sign, fallback) for sign in (-1, 1))
    status = _status([end for end in ends.values() if not end.converged], limits)
    prices = PriceRange(lowest, highest, status, market.widening, time.monotonic() - limits.began)
    if limits.signals:
        raise Interrupted(prices)
    if not prices.converged:
        advice = _ADVICE[status]
        if status == "stalled" and all(end.width <= tolerance for end in ends.values()):
            advice = (
                "But the laws were replaced by options at some strikes, and the true ends can lie "
                f"further in by about {lowest.law_error:.2g} and {highest.law_error:.2g}. Raise "
                "the tolerance, or give Quotes with strikes where the payoff needs them."
            )
        warn_unconverged(
            f"price_range stopped ({status}) with the lowest price between {lowest.lower:.6g} and "
            f"{lowest.upper:.6g}, and the highest between {highest.lower:.6g} and "
            f"{highest.upper:.6g}. Its hedges hold. {advice}",
            stacklevel=3,
        )
    return prices


def _narrowed(
    problem: PricingProblem, signs: list[int], monitor: Monitor, limits: budget.Budget
) -> dict[int, End]:
    """The ends of those `signs`, refined in turn with equal work until each is done or stopped."""
    steps = itertools.count(1)

    def on_step(end: End) -> None:
        limits.is_stopped = monitor.update(end.report(next(steps)))
        limits.check()

    with budget.suspended():
        ends = {sign: End(problem, sign, on_step) for sign in signs}
    with contextlib.suppress(budget.BudgetSpent):
        while unfinished := [end for end in ends.values() if end.status is None]:
            min(unfinished, key=lambda end: end.work).refine()
    with budget.suspended():
        for end in ends.values():
            end.finish()
    return ends


def _expiries(dates: Any, payoff: Payoff, tolerance: float) -> list[Expiry]:
    """The options of a user's `dates`."""
    if isinstance(dates, Quotes):
        dates = [dates]
    if not isinstance(dates, Sequence) or isinstance(dates, str | Mapping):
        raise TypeError(
            f"dates must be a list with Quotes or a law for each date, not {type(dates).__name__}."
        )
    if not dates:
        raise ValueError("dates is empty. Give Quotes or a law for at least one date.")
    payoff.check_dates(len(dates))
    laws = []
    for date, given in enumerate(dates):
        try:
            if not isinstance(given, Quotes):
                laws.append(Atoms.of(as_law(given)))
        except (TypeError, ValueError, NotImplementedError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Date {date}: {error}") from error
    from_laws = iter(expiries_of(laws, payoff.key_prices(), tolerance) if laws else ())
    return [
        Expiry.from_quotes(given) if isinstance(given, Quotes) else next(from_laws)
        for given in dates
    ]


def _typical_paths(martingale: Martingale, market: Market) -> np.ndarray:
    """Draws, kept off zero and the far end of the grid, where a payoff need not be finite."""
    paths = martingale.draw(_TYPICAL_PATHS).numpy()
    return paths.clip(
        market.prices[1] / 2 * market.forwards, 2 * market.prices[-2] * market.forwards
    )


def _typical_size(payoffs: np.ndarray, market: Market) -> float:
    """The mean size of `payoffs`; for a payoff that they all miss, a hundredth of the forward."""
    return float(np.abs(payoffs).mean()) or 0.01 * market.expiries[-1].forward


def _result(
    problem: PricingProblem, ends: dict[int, End], sign: int, fallback: Martingale
) -> PriceEnd:
    """The end of that `sign`, in money."""
    if sign not in ends:
        return PriceEnd(sign * math.inf, sign * math.inf, False, False, 0.0, True, None, fallback)
    end = ends[sign]
    expiries = problem.market.expiries
    inner = end.inner
    inner_is_proved = end.inner_is_bound and all(expiry.is_complete for expiry in expiries)
    if end.martingale is None and -sign in ends:
        inner = -ends[-sign].outer
        inner_is_proved = problem.payoff.is_proved
    # A martingale fits the quotes only to rounding, which can put it just beyond the hedge.
    inner = min(inner, end.outer)
    today = sign * problem.unit * expiries[-1].discount
    values = [inner * today + 0.0, end.hedge.cost][::sign]
    are_proved = [inner_is_proved, problem.payoff.is_proved][::sign]
    return PriceEnd(
        lower=float(values[0]),
        upper=float(values[1]),
        lower_is_proved=bool(are_proved[0]),
        upper_is_proved=bool(are_proved[1]),
        law_error=float(end.law_error * abs(today)),
        converged=bool(end.converged),
        hedge=end.hedge,
        martingale=end.martingale or fallback,
    )


def _status(wide_ends: list[End], limits: budget.Budget) -> str:
    """Why the run ended, given the ends that miss the tolerance."""
    reasons = [end.status for end in wide_ends]
    if limits.signals:
        return "interrupted"
    if not reasons:
        return "converged"
    if None in reasons:
        return "callback" if limits.is_stopped else "time limit"
    return "work limit" if "work limit" in reasons else "stalled"
