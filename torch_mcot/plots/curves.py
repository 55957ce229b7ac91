"""The cost along a solve, a coupling or a bracket, and across bases."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from torch_mcot._support import checks
from torch_mcot.brackets.result import Bracket
from torch_mcot.couplings.result import Coupling
from torch_mcot.plots.style import ACCENT, DARK, PALE, new_figure
from torch_mcot.solvers.result import Result
from torch_mcot.solvers.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTHS_IN_VIEW = 8  # On each side of a bracket. More show earlier steps, and the last less well.


def history(result: Result | Coupling | Bracket) -> "Figure":
    """Draw the cost and the residual at each step, with the feasible iterates marked.

    The default solver's iterates are mostly infeasible, and may then cost less than its result.
    For a coupling, whose plans are all feasible, the gap takes the place of the residual. For a
    bracket it draws both ends as they close, and the width.
    """
    if isinstance(result, Bracket):
        return _closing_ends(result)
    if not isinstance(result, Coupling):
        checks.instance("result", result, Result, "Pass what solve, couple or bracket returns.")
    measure = "gap" if isinstance(result, Coupling) else "residual"
    figure = new_figure(6.4, 5.0)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    upper.set(ylabel="cost")
    upper.ticklabel_format(axis="y", useOffset=False)
    lower.set(xlabel="step", ylabel=measure, yscale="log")
    lower.locator_params(axis="x", integer=True)
    steps = result.history.get("step", np.zeros(0))
    if len(steps):
        feasible = result.history.get("feasible", np.ones(len(steps), dtype=bool))
        # Zero has no place on a logarithmic axis, and nor has a gap that is still unknown.
        errors = np.nan_to_num(result.history[measure], nan=np.nan, posinf=np.nan).clip(min=1e-17)
        for axes, values in ((upper, result.history["cost"]), (lower, errors)):
            axes.plot(steps, values, color=PALE, linewidth=1.5, label="all iterates")
            axes.plot(steps[feasible], values[feasible], ".", color=DARK, ms=4, label="feasible")
    else:
        lower.text(0.5, 0.5, "no steps were taken", transform=lower.transAxes, ha="center")
    label = f"result: {result.cost:.7g}"
    upper.axhline(result.cost, color=ACCENT, linestyle="--", linewidth=1, label=label)
    figure.legend(handles=upper.lines, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _closing_ends(found: Bracket) -> "Figure":
    figure = new_figure(6.4, 5.0)
    ends, widths = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    seconds = found.history["seconds"]
    # An end that is still unknown is infinite, and is left out.
    lower, upper = (
        np.nan_to_num(found.history[name], nan=np.nan, posinf=np.nan, neginf=np.nan)
        for name in ("lower", "upper")
    )
    style = {"marker": "o", "ms": 4, "drawstyle": "steps-post"}
    ends.fill_between(seconds, lower, upper, step="post", color=PALE, alpha=0.5, linewidth=0)
    ends.plot(seconds, upper, color=ACCENT, label=f"upper: {found.upper:.7g}", **style)
    ends.plot(seconds, lower, color=DARK, label=f"lower: {found.lower:.7g}", **style)
    ends.set(ylabel="cost")
    ends.ticklabel_format(axis="y", useOffset=False)
    if np.isfinite(found.width) and found.width > 0:
        # The first, rough ends would squeeze the last ones into a line.
        low, high = ends.get_ylim()
        reach = _WIDTHS_IN_VIEW * found.width
        ends.set_ylim(max(low, found.lower - reach), min(high, found.upper + reach))
    widths.plot(seconds, (upper - lower).clip(min=1e-17), color=DARK, **style)
    widths.set(
        xlabel="seconds", ylabel="width", yscale="log" if np.isfinite(found.width) else "linear"
    )
    figure.legend(handles=ends.lines, loc="outside lower center", ncols=2, frameon=False)
    return figure


def convergence(results: Study | Iterable[Result]) -> "Figure":
    """Draw the cost against the number N of test functions.

    A bar reaches down from each cost by its estimated `gap`. Solves that did not converge are
    crossed.

    Args:
        results: A `Study`, or results in any order, such as the `ladder` of an `SCE`.
    """
    if isinstance(results, Study):
        results = results.results
    if not isinstance(results, Iterable):
        raise TypeError(
            f"results must be a Study or several results, not a {type(results).__name__}."
        )
    solves = list(results)
    for result in solves:
        checks.instance("Each result", result, Result, "Pass what solve or Result.load returns.")
    if not solves:
        raise ValueError("There are no results to draw.")
    solves.sort(key=lambda result: result.num_constraints)
    sizes, costs, gaps = np.array([(r.num_constraints, r.cost, r.gap) for r in solves]).T
    short = np.array([not result.converged for result in solves])

    figure = new_figure(6.0, 4.0)
    axes = figure.add_subplot(xlabel="number of test functions $N$", ylabel="cost")
    axes.plot(sizes, costs, "o-", color=DARK, label="cost")
    # One loose estimate must not flatten the curve, so the bars do not set the limits.
    axes.margins(y=0.15)
    axes.set_ylim(axes.get_ylim())
    axes.vlines(
        sizes, costs - gaps, costs, color=PALE, linewidth=4, zorder=1, label="estimated gap"
    )
    if short.any():
        axes.plot(sizes[short], costs[short], "x", color=ACCENT, ms=12, label="not converged")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
