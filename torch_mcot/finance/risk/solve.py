"""`value_at_risk` and `expected_shortfall`: the range of a risk over all couplings."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_mcot._support import checks
from torch_mcot._support.errors import warn_unconverged
from torch_mcot._support.precision import built_on_cpu
from torch_mcot._support.streams import as_seed
from torch_mcot.callbacks import Callback, Monitor, Report
from torch_mcot.callbacks.progress import with_progress_bar
from torch_mcot.finance.risk.laws import portfolio, tails
from torch_mcot.finance.risk.laws.portfolio import Group, Tail
from torch_mcot.finance.risk.least_sum import LeastSumSearch
from torch_mcot.finance.risk.plans import Maximum
from torch_mcot.finance.risk.result import RiskEnd, RiskRange, TailCoupling
from torch_mcot.finance.risk.search import Search
from torch_mcot.finance.risk.shortfall import ShortfallSearch, comonotone_shortfall
from torch_mcot.marginals import Marginal
from torch_mcot.running import budget
from torch_mcot.running.log import logger
from torch_mcot.solvers.result import Interrupted

_TOLERANCES = {"lowest": 1e-3, "highest": 1e-4}  # Capital is held against the highest end.
_LEAST_TOLERANCE = 1e-11  # Rounding leaves brackets about this wide.
_NEAREST_LEVEL = 1e-12  # To 0 or 1. Nearer, `1 - level` has under four digits left.
_ADVICE = {
    "time limit": "Raise time_limit to go on.",
    "work limit": "Raise the tolerance, or give a time_limit to allow more work.",
    "callback": "A callback asked to stop.",
    "stalled": "Both sides hold, but the proof or the coupling is not sharp for these laws.",
}


@dataclass(frozen=True)
class _End:
    """One end of a range, whose risk is `sign` times what is `known` as a maximum.

    Attributes:
        search: What narrows it; None if nothing needs to.
        tail: The sign and the mass of the tail that its plans couple.
    """

    name: str
    sign: int
    known: Maximum
    search: Search | None
    tail: tuple[int, float]


_Ends = Callable[
    [Sequence[Marginal], list[Group], float, dict[str, Maximum], int], tuple[list[_End], float]
]
"""From the laws, their groups, the level, empty brackets and the seed to both ends, and the
comonotone value."""


def value_at_risk(
    laws: Any,
    level: float,
    *,
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: bool = True,
    callbacks: Iterable[Callback] | Callback = (),
) -> RiskRange:
    """The lowest and highest value at risk of a sum of losses, over all ways they may depend.

    The value at risk is the least x with `P(sum <= x) >= level`.

    Args:
        laws: A list or a mapping with a law on the line for each loss: a distribution of SciPy or
            PyTorch, a `Marginal`, or a sample. Or a data frame with a sample in each column.
        level: Such as 0.99.
        tolerance: The width to which each end is bracketed, relative to its value or, if that is
            larger, to the laws' spread. An end below the spread is then narrowed further, for about
            a second. The default is 1e-4 for the highest end, and 1e-3 for the lowest.
        time_limit: In seconds; it may be `math.inf`. Without one, a hard problem stops at a limit
            on the work, after about a minute.
        seed: Of the searches, and of the independent value. None draws one from PyTorch's global
            generator.
        progress: Whether a terminal shows the ends meanwhile.
        callbacks: After each step they get one end's attained value as the cost, and its width as
            the gap. They may stop the run.

    Returns:
        A bracket around each end. They hold whenever the work stops.

    Raises:
        Interrupted: Ctrl-C or SIGTERM came. Its `result` has the brackets so far.

    Warns:
        ConvergenceWarning: A bracket is wider than the tolerance.
    """
    options = tolerance, time_limit, seed, with_progress_bar(callbacks, progress)
    return _risk_range("value at risk", _quantile_ends, laws, level, *options)


def expected_shortfall(
    laws: Any,
    level: float,
    *,
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: bool = True,
    callbacks: Iterable[Callback] | Callback = (),
) -> RiskRange:
    """The lowest and highest expected shortfall of a sum of losses, over all ways they may depend.

    The expected shortfall is the mean of the values at risk at all levels above `level`. It is
    infinite if the sum's upper tail has no mean. The arguments, the result, the errors and the
    warnings are those of `value_at_risk`.
    """
    options = tolerance, time_limit, seed, with_progress_bar(callbacks, progress)
    return _risk_range("expected shortfall", _shortfall_ends, laws, level, *options)


def _quantile_ends(
    laws: Sequence[Marginal],
    groups: list[Group],
    level: float,
    known: dict[str, Maximum],
    seed: int,
) -> tuple[list[_End], float]:
    """The highest end couples the tails above the level, and the lowest those below it."""
    ends = []
    for name, sign, find_tails in ("lowest", -1, tails.below), ("highest", 1, tails.above):
        coupled, mass = find_tails(groups, level)
        # The tails may be far narrower than the laws.
        if spread := portfolio.spread_of_sum(coupled):
            known[name].spread = min(known[name].spread, spread) or spread
        search = LeastSumSearch(coupled, known[name], seed)
        ends.append(_End(name, sign, known[name], search, (sign, mass)))
    return ends, tails.comonotone_quantile(laws, groups, level)


def _shortfall_ends(
    laws: Sequence[Marginal],
    groups: list[Group],
    level: float,
    known: dict[str, Maximum],
    seed: int,
) -> tuple[list[_End], float]:
    """The shortfall is subadditive, so the comonotone coupling has the highest."""
    least, comonotone, most = comonotone_shortfall(groups, level)
    known["highest"].offer_plan(least, None)
    known["highest"].offer_bound(most)
    search = ShortfallSearch(groups, level, known["lowest"], seed)
    lowest = _End("lowest", -1, known["lowest"], search, (1, 1.0))
    return [lowest, _End("highest", 1, known["highest"], None, (1, 1.0))], comonotone


def _checked_level(level: Any) -> float:
    value = checks.non_negative("level", level)
    if getattr(level, "dtype", None) in (torch.float32, np.float32):
        value = float(str(np.float32(value)))  # Its 0.99 is 0.99000001, past a step of a sample.
    if not _NEAREST_LEVEL <= value <= 1 - _NEAREST_LEVEL:
        raise ValueError(
            f"level must be a probability such as 0.99, at least {_NEAREST_LEVEL:g} away from both "
            f"0 and 1, not {level}."
        )
    return value


@built_on_cpu
def _risk_range(
    measure: str,
    find_ends: _Ends,
    given: Any,
    level: float,
    tolerance: float | None,
    time_limit: float | None,
    seed: int | None,
    callbacks: list[Callback],
) -> RiskRange:
    level = _checked_level(level)
    tolerances = _TOLERANCES
    if tolerance is not None:
        tolerance = max(checks.non_negative("tolerance", tolerance), _LEAST_TOLERANCE)
        tolerances = dict.fromkeys(_TOLERANCES, tolerance)
    seed = as_seed(seed)
    limits = budget.Budget(budget.checked_time_limit(time_limit))
    laws = portfolio.as_loss_laws(given)
    monitor = Monitor(callbacks, {"num_marginals": len(laws), "level": level, "seed": seed})
    # Laws without means make infinite and undefined candidates, which are never kept.
    with torch.no_grad(), np.errstate(all="ignore"), limits.in_force(), monitor:
        below_median = tolerances["lowest" if level > 0.5 else "highest"]
        # Tables that are cut short are less sharp, and leave time for a search.
        for_tables = budget.Budget(limits.seconds_left() / 2)
        with for_tables.in_force():
            groups = portfolio.as_groups(laws, level, (tolerances["highest"], below_median))
        stop = None if for_tables.seconds_left() else "time limit"
        spread = portfolio.spread_of_sum([Tail(group.count, group.top) for group in groups])
        known = {name: Maximum(each, spread) for name, each in tolerances.items()}
        ends, comonotone = find_ends(laws, groups, level, known, seed)
        stop = _narrow(ends, monitor, limits) or stop
    lowest, highest = (_result(end, stop, laws, groups) for end in ends)
    result = RiskRange(
        measure=measure,
        level=level,
        lowest=lowest,
        highest=highest,
        comonotone=comonotone,
        seconds=time.monotonic() - limits.began,
        _groups=groups,
        _seed=seed,
    )
    if limits.signals:
        raise Interrupted(result)
    for name, end in ("lowest", lowest), ("highest", highest):
        if not end.converged:
            warn_unconverged(
                f"The {name} {measure} is known only to lie between {end.lower:.8g} and "
                f"{end.upper:.8g} ({end.status}). {_ADVICE[end.status]}",
                stacklevel=4,
            )
    return result


def _narrow(ends: list[_End], monitor: Monitor, limits: budget.Budget) -> str | None:
    """Step the ends in turn. Returns the status if the budget ends that, and otherwise None."""
    running = []
    for end in ends[::-1]:
        if end.search is not None:
            end.search.start()
            running.append(zip(itertools.repeat(end), end.search.run()))
    in_turn = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*running)))
    try:
        limits.check()
        for step, (end, stage) in enumerate(in_turn, 1):
            cost, gap = end.sign * end.known.attained, end.known.gap
            if stage != "programme":
                logger.info("The %s end is %.10g after a %s, gap %.3g.", end.name, cost, stage, gap)
            known_gap = gap if gap < math.inf else None
            label = f"{end.name}, {stage}"
            report = Report(step, cost, torch.zeros(1), gap=known_gap, stage=label)
            limits.is_stopped = monitor.update(report)
            limits.check()
    except budget.BudgetSpent:
        if limits.signals:
            return "interrupted"
        return "callback" if limits.is_stopped else "time limit"
    return None


def _result(end: _End, stop: str | None, laws: Sequence[Marginal], groups: list[Group]) -> RiskEnd:
    known = end.known
    status = "work limit" if end.search is not None and end.search.has_hit_limit else "stalled"
    # Adding zero turns -0.0 into 0.0.
    lower, upper = sorted([end.sign * known.attained + 0.0, end.sign * known.bound + 0.0])
    return RiskEnd(
        lower=lower,
        upper=upper,
        attained="lower" if end.sign > 0 else "upper",
        status="converged" if known.is_converged else stop or status,
        _coupling=TailCoupling(laws, [group.slots for group in groups], known.plan, *end.tail),
    )
