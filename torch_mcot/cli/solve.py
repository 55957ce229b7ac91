"""Solve for preset laws, or the laws of files of samples."""

import argparse
import functools

import torch

import torch_mcot as mcot
from torch_mcot.cli import common, costs, sources, terminal
from torch_mcot.marginals.presets import default_eps

_BASES = {"hyperbolic-cross": mcot.bases.HyperbolicCross, "total-degree": mcot.bases.TotalDegree}
_DEFAULT_NUM_MARGINALS = 10
_OPTIONS = "weights start steps tolerance time_limit search_rounds lr noise noise_decay"


def _problem(arguments: argparse.Namespace) -> "mcot.Problem | mcot.GeneralProblem":
    laws = sources.laws(arguments)
    size = arguments.num_marginals
    bound = arguments.confinement
    is_alone = len(laws) == 1
    if not is_alone and size not in (None, len(laws)):
        raise ValueError(f"-M is {size}, but there are {len(laws)} sources, one for each marginal.")
    size = (_DEFAULT_NUM_MARGINALS if is_alone else len(laws)) if size is None else size
    name = arguments.cost or ("coulomb" if is_alone else "barycenter")
    cost = costs.chosen(name, arguments, size, default_eps(laws[0]))
    basis = functools.partial(_BASES[arguments.basis], degree=arguments.degree)
    confinement = None if bound is None else mcot.Confinement(bound=bound)
    if is_alone and name in ("coulomb", "barycenter") and arguments.shares is None:
        return mcot.Problem(laws[0], size, basis(laws[0]), cost, confinement=confinement)
    return mcot.GeneralProblem(laws * (size // len(laws)), basis, cost, confinement=confinement)


def run(arguments: argparse.Namespace) -> int:
    """Solve, write and print."""
    with common.run_options(arguments, arguments.sources) as options:
        problem = _problem(arguments).to(options["device"])
        picture = {"marginal": getattr(problem, "marginal", None), "symmetric": problem.symmetric}
        options["callbacks"] = common.progress_callbacks(arguments.logdir, **picture)
        options["method"] = arguments.method or ("langevin" if arguments.noise else "auto")
        options["dtype"] = getattr(torch, arguments.dtype)
        options |= {name: getattr(arguments, name) for name in _OPTIONS.split()}
        result = common.even_if_interrupted(
            lambda: mcot.solve(problem, arguments.num_particles, **options)
        )
        common.show(arguments, result.summary())
        if arguments.out and terminal.is_first_rank():
            result.save(arguments.out)
    as_asked = arguments.steps is not None and result.status == "step limit"
    return terminal.SUCCESS if result.converged or as_asked else terminal.UNFINISHED
