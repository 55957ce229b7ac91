"""Solve for preset laws, or the laws of files of samples."""

import argparse
import sys

import torch

import torch_mcot as mcot
from torch_mcot.cli import common, terminal, transport

# For each `--basis`: its class, and the default of `--degree`.
_BASES = {
    "hyperbolic-cross": (mcot.bases.HyperbolicCross, 6),
    "total-degree": (mcot.bases.TotalDegree, 6),
    "radial": (mcot.bases.Radial, 60),
}
_LOWER_VALUE = (
    "this cost is a lower value, since the plan matches only some moments of the laws; "
    "`torch-mcot bracket` gives the true cost"
)
_OPTIONS = "weights start steps tolerance time_limit search_rounds lr noise noise_decay"


def _problem(
    arguments: argparse.Namespace, given: transport.Named
) -> "mcot.Problem | mcot.GeneralProblem":
    laws, cost, is_symmetric = given
    bound = arguments.confinement
    kind, default = _BASES[arguments.basis]

    def basis(law: mcot.marginals.Marginal) -> mcot.bases.Basis:
        return kind(law, default if arguments.degree is None else arguments.degree)

    confinement = None if bound is None else mcot.Confinement(bound=bound)
    if is_symmetric:
        return mcot.Problem(laws[0], len(laws), basis(laws[0]), cost, confinement=confinement)
    return mcot.GeneralProblem(laws, basis, cost, confinement=confinement)


def run(arguments: argparse.Namespace) -> int:
    """Solve, write and print."""
    with common.run_options(arguments, arguments.sources) as options:
        given = transport.named(arguments)
        problem = _problem(arguments, given).to(options["device"])
        options["callbacks"] = common.progress_callbacks(arguments.logdir, **given.picture())
        options["method"] = arguments.method or ("langevin" if arguments.noise else "auto")
        options["dtype"] = getattr(torch, arguments.dtype)
        options |= {name: getattr(arguments, name) for name in _OPTIONS.split()}
        result = common.even_if_interrupted(
            lambda: mcot.solve(problem, arguments.num_particles, **options)
        )
        common.show(arguments, result.summary())
        if sys.stdout.isatty() and not arguments.json:
            terminal.tell(_LOWER_VALUE)
        if arguments.out and terminal.is_first_rank():
            result.save(arguments.out)
    as_asked = arguments.steps is not None and result.status == "step limit"
    return terminal.SUCCESS if result.converged or as_asked else terminal.UNFINISHED
