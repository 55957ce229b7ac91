"""The options in the hedges of a price range."""

from typing import TYPE_CHECKING

import numpy as np

from torch_mcot._support import checks
from torch_mcot.finance import Hedge, PriceRange
from torch_mcot.plots.style import ACCENT, PALE, new_figure, shades

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def hedges(prices: PriceRange) -> "Figure":
    """Draw the options of each end's hedge: how many are held at each strike, and what they pay.

    Each date has its own colour. Calls are triangles that point up, and puts point down.
    """
    checks.instance("prices", prices, PriceRange, "Pass what finance.price_range returns.")
    figure = new_figure(8.0, 5.0)
    panels = figure.subplots(2, 2, sharex=True)
    ends = {"lowest": prices.lowest, "highest": prices.highest}
    for (name, end), (held, paid) in zip(ends.items(), panels.T, strict=True):
        held.set(ylabel="options held")
        paid.set(xlabel="strike, and price at expiry", ylabel="what they pay")
        if end.hedge is None:
            held.set(title=f"{name} price: unbounded")
        else:
            held.set(title=f"{name} price: {end.hedge.cost:.5g}")
            _draw_options(end.hedge, held, paid)
    handles = max((paid.get_legend_handles_labels()[0] for paid in panels[1]), key=len)
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)
    return figure


def _draw_options(hedge: Hedge, held: "Axes", paid: "Axes") -> None:
    colours = [*shades()(np.linspace(1, 0.3, len(hedge.options) - 1)), ACCENT]
    strikes = np.concatenate([options.strikes.numpy() for options in hedge.options])
    margin = 0.1 * (np.ptp(strikes) or strikes[0])
    prices = np.union1d(strikes, [max(strikes.min() - margin, 0), strikes.max() + margin])
    for axes in held, paid:
        axes.axhline(0, color=PALE, linewidth=1)
    for date, (options, colour) in enumerate(zip(hedge.options, colours, strict=True)):
        paid.plot(prices, options.payoff(prices).numpy(), color=colour, label=f"date {date}")
        for amounts, marker in (options.calls.numpy(), "^"), (options.puts.numpy(), "v"):
            used = options.strikes.numpy()[amounts != 0]
            held.vlines(used, 0, amounts[amounts != 0], color=colour, linewidth=1)
            held.plot(used, amounts[amounts != 0], marker, color=colour, markersize=5)
