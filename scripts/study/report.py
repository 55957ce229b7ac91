"""An experiment's table and pictures."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import references
from experiments import Experiment
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_mcot as mcot
from runs import FLOWS, REACHED, Lab, Run, follow_flow
from torch_mcot import plots

Row = dict[str, object]

_NEAR = 1e-3
_DPI = 100
# Every curve has its own dashes, so that greyscale keeps them apart.
_LINES = [
    {"color": "black", "linestyle": "-"},
    {"color": "#e8730c", "linestyle": "--"},
    {"color": "#2a6fbb", "linestyle": "-."},
    {"color": "#2e8b57", "linestyle": ":"},
    {"color": "#c9a227", "linestyle": (0, (8, 2))},
    {"color": "#8e44ad", "linestyle": (0, (5, 1, 1, 1, 1, 1))},
    {"color": "#999999", "linestyle": (0, (2, 3))},
]


def carry_out(lab: Lab, name: str, experiment: Experiment) -> str:
    """Solve what is not yet stored, write the table and the pictures, and return the table."""
    count = len(experiment.panels)
    columns = min(count, 2 if count in (4, 8) else 3)
    lines = -(-count // columns)
    figure = Figure(figsize=(1 + 3.4 * columns, 0.6 + 2.7 * lines), layout="constrained")
    measure = _follow_start if experiment.starts_only else _follow_solve
    rows: list[Row] = []
    for index, (title, runs) in enumerate(experiment.panels.items()):
        axes = figure.add_subplot(lines, columns, index + 1, yscale="log")
        for (label, run), style in zip(runs.items(), itertools.cycle(_LINES)):
            row = measure(lab, run, axes, style | {"label": label, "linewidth": 1.2})
            rows.append({"case": title, "run": label, "K": lab.sized(run).num_particles} | row)
        axes.set_title(title, fontsize="medium")
    if len({tuple(runs) for runs in experiment.panels.values()}) == 1:
        figure.legend(handles=axes.lines, loc="outside lower center", ncols=4, handlelength=3.5)
    else:
        for axes in figure.axes:
            axes.legend(fontsize="x-small", handlelength=3.5)
    figure.savefig(lab.file("figures", f"{name}.png"), dpi=_DPI)
    for label, run in experiment.pictured.items():
        if result := lab.solve(run):
            plots.coupling(result).savefig(lab.file("figures", name, f"{label}.png"), dpi=_DPI)
    table = "\n".join(_markdown(rows)) + "\n"
    lab.file("tables", f"{name}.md").write_text(table)
    return table


def _follow_start(lab: Lab, run: Run, axes: Axes, style: dict) -> Row:
    """Draw the residual along the Runge-Kutta flow, and tabulate Gauss-Newton beside it."""
    run = lab.sized(run)
    stored = lab.file("starts", f"{run.name}.npz")
    if not stored.exists():
        curves = {flow: follow_flow(replace(run, start=flow), run.steps)[0] for flow in FLOWS}
        partial = stored.with_name("partial.npz")
        np.savez(partial, **curves)
        partial.replace(stored)
    row: Row = {}
    with np.load(stored) as curves:
        axes.plot(curves["runge-kutta"].clip(min=REACHED), **style)
        for flow, residuals in curves.items():
            row |= {f"{flow} iterations": len(residuals) - 1}
            row |= {f"{flow} residual": f"{residuals[-1]:.1e}"}
    axes.set(xlabel="Runge-Kutta iteration", ylabel="residual")
    return row


def _follow_solve(lab: Lab, run: Run, axes: Axes, style: dict) -> Row:
    """Draw the cost of a Langevin run against the default solver's, and tabulate both."""
    result, default = lab.solve(run), lab.solve(run.by_default_solver())
    axes.set(xlabel="step", ylabel="cost / default solver's - 1")
    row: Row = {"status": "no feasible start"}
    if result and result.steps:
        costs = result.history["cost"]
        row = {"status": result.status, "steps": result.steps, "first": costs[0]}
        row |= {"last": costs[-1], "lowest": result.cost}
        if default:
            excess = costs / default.cost - 1
            # Linear near zero, since Langevin can end below the default solver.
            axes.set_yscale("symlog", linthresh=1e-5, linscale=0.5)
            axes.plot(result.history["step"], excess, **style)
            near = result.history["step"][excess <= _NEAR]
            row[f"steps to {_NEAR:.1%}"] = near[0] if len(near) else None
    return row | _yardsticks(lab.sized(run), default)


def _yardsticks(run: Run, default: mcot.Result | None) -> Row:
    row: Row = {"default solver": default and default.cost}
    row["its status"] = default.status if default else "no feasible start"
    if run.problem.marginal.dim == 1:
        return row | {"exact": references.exact(run.problem)}
    sizes = run.num_marginals, run.num_constraints, run.num_particles
    printed = references.printed(run.law, *sizes)
    return row | {"lower bound": references.lower_bound(run.problem), "paper": printed}


def _markdown(rows: list[Row]) -> Iterator[str]:
    names = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    lines = [names, ["---"] * len(names)] + [[row.get(name) for name in names] for row in rows]
    for cells in lines:
        yield "| " + " | ".join(map(_cell, cells)) + " |"


def _cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else str(value)
