"""Solve a preset law, or the law of a file of samples."""

import argparse
from pathlib import Path

import torch_mcot as mcot
from torch_mcot.cli import common, terminal
from torch_mcot.marginals import PRESETS, Marginal
from torch_mcot.marginals.presets import default_eps

_BASES = {"hyperbolic-cross": mcot.bases.HyperbolicCross, "total-degree": mcot.bases.TotalDegree}
_FILE_OPTIONS = ("columns", "weight_column", "decimal", "header")


def _marginal(arguments: argparse.Namespace) -> Marginal:
    source, options = arguments.source, {name: getattr(arguments, name) for name in _FILE_OPTIONS}
    if source in PRESETS:
        return mcot.marginals.preset(source)
    if not Path(source).exists():
        raise ValueError(f"{source} is neither a file nor a preset ({', '.join(PRESETS)}).")
    return mcot.marginals.Samples.from_file(source, **options)


def run(arguments: argparse.Namespace) -> int:
    """Solve, write and print."""
    with common.session(arguments) as options:
        marginal = _marginal(arguments)
        bound = arguments.confinement
        problem = mcot.Problem(
            marginal,
            arguments.num_marginals,
            _BASES[arguments.basis](marginal, arguments.degree),
            mcot.costs.Coulomb(default_eps(marginal) if arguments.eps is None else arguments.eps),
            confinement=None if bound is None else mcot.Confinement(bound=bound),
        ).to(options["device"])
        options["callbacks"] = common.watchers(arguments.logdir, marginal)
        options["method"] = arguments.method or ("langevin" if arguments.noise else "auto")
        for name in (
            "weights",
            "start",
            "steps",
            "tolerance",
            "time_limit",
            "search_rounds",
            "lr",
            "noise",
            "noise_decay",
        ):
            options[name] = getattr(arguments, name)
        result = common.salvage(lambda: mcot.solve(problem, arguments.num_particles, **options))
        common.show(arguments, result.summary())
        if arguments.out and terminal.is_first_rank():
            result.save(arguments.out)
    as_asked = arguments.steps is not None and result.status == "step limit"
    return terminal.SUCCESS if result.converged or as_asked else terminal.UNFINISHED
