"""The range of a risk against its level."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from torch_mcot._support import checks
from torch_mcot.finance.risk.result import RiskRange
from torch_mcot.plots.style import ACCENT, DARK, PALE, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDEST_LINEAR = 30  # A larger ratio of the highest risk to the lowest gets a logarithmic axis.


def risk_range(results: Iterable[RiskRange], *, independent: bool = True) -> "Figure":
    """Draw the range of a risk against its level, with the comonotone and independent values.

    The band is what couplings are known to attain. Bars reach on from it as far as the proofs
    allow, and show only where a bracket is wide. Triangles on the frame mark infinite ends.

    Args:
        results: What `finance.value_at_risk` or `expected_shortfall` returns, at several levels.
        independent: Whether to draw the independent values, which take about a second each.
    """
    ranges = list(results) if isinstance(results, Iterable) else [results]
    for each in ranges:
        checks.instance("Each result", each, RiskRange, "Pass what finance.value_at_risk returns.")
    if len({each.measure for each in ranges}) != 1:
        raise ValueError("Give one or more results, all of the same risk measure.")
    ranges.sort(key=lambda each: each.level)
    levels = np.array([each.level for each in ranges])
    sides = np.array(
        [(r.lowest.lower, r.lowest.upper, r.highest.lower, r.highest.upper) for r in ranges]
    )
    finite = sides[np.isfinite(sides)]

    figure = new_figure(6.0, 4.0)
    axes = figure.add_subplot(xlabel="level", ylabel=ranges[0].measure, xscale="logit")
    if len(finite) and 0 < _WIDEST_LINEAR * finite.min() < finite.max():
        axes.set_yscale("log")
    axes.plot(levels, sides[:, 2], "^-", color=DARK, label="highest")
    axes.plot(levels, sides[:, 1], "v-", color=DARK, label="lowest")
    axes.plot(levels, [each.comonotone for each in ranges], "--", color=ACCENT, label="comonotone")
    if independent:
        values = [each.independent for each in ranges]
        axes.plot(levels, values, ".:", color="black", label="independent")
    axes.update_datalim([(levels[0], value) for value in finite])
    axes.autoscale_view()
    bottom, top = axes.set_ylim(axes.get_ylim())
    shown = sides.clip(bottom, top)
    axes.fill_between(levels, shown[:, 1], shown[:, 2], color=PALE, alpha=0.6, linewidth=0)
    axes.vlines(np.r_[levels, levels], shown[:, ::2].T.ravel(), shown[:, 1::2].T.ravel(), ACCENT)
    for marker, end, edge in ("^", np.inf, top), ("v", -np.inf, bottom):
        for level in levels[(sides == end).any(1)]:
            axes.plot(level, edge, marker, color=DARK, mfc="white", clip_on=False)
    ticks = levels[:: 1 + len(levels) // 9]
    axes.set_xticks(ticks, [f"{level:.10g}" for level in ticks])
    axes.set_xticks([], minor=True)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
