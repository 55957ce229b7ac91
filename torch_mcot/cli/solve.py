"""Solve a preset law, or the law of a file of samples."""

import argparse
from pathlib import Path

import torch_mcot as mcot
from torch_mcot.cli import common
from torch_mcot.constraints import weights
from torch_mcot.marginals import PRESETS, Marginal
from torch_mcot.marginals.presets import default_eps
from torch_mcot.optim.step import NOISE_DECAYS
from torch_mcot.problems import starts
from torch_mcot.solvers.settings import METHODS

_BASES = {"hyperbolic-cross": mcot.bases.HyperbolicCross, "total-degree": mcot.bases.TotalDegree}
_FILE_OPTIONS = ("columns", "weight_column", "decimal", "header")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("source", metavar="PRESET_OR_FILE", help=f"{', '.join(PRESETS)}, or a table or .npy file")
    add("-M", "--num-marginals", type=int, default=10, metavar="M", help="(default 10)")
    add("-K", "--num-particles", type=int, metavar="K", help="(default 1000, or 10 N if more)")
    add("--degree", type=int, default=6, help="the highest degree along one axis (default 6)")
    add("--basis", choices=_BASES, default="hyperbolic-cross")
    add("--eps", type=float, help="in 1 / (eps + distance); default 0.1 in 1D, else 0.001")
    add("--weights", choices=weights.NAMES, default="fixed")
    add("--confinement", type=float, metavar="A", help="the confinement bound, or inf for none")
    add("--start", choices=starts.METHODS, default="gauss-newton")
    add("--method", choices=METHODS, help="default auto, or langevin if there is noise")
    add("--steps", type=int, metavar="N", help="the most steps; langevin takes exactly these")
    add("--tolerance", type=float, help="on the relative stationarity (default 1e-4)")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--search-rounds", type=int, metavar="N", help="auto: attempts to leave a local minimum")
    add("--lr", type=float, default=1e-4, help="langevin: the first time step (default 1e-4)")
    add("--noise", type=float, default=0.0, metavar="B", help="langevin: the first noise level")
    add("--noise-decay", choices=NOISE_DECAYS, default="sqrt")
    common.add_run_arguments(parser)
    add = parser.add_argument_group("files of samples").add_argument
    add("--columns", metavar="A,B,...", help="the coordinates, by name or by number from 1")
    add("--weight-column", metavar="W", help="by name or number (default: one named weight)")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', where the file leaves doubt",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")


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
        if arguments.out and common.is_first_rank():
            result.save(arguments.out)
    as_asked = arguments.steps is not None and result.status == "step limit"
    return common.SUCCESS if result.converged or as_asked else common.UNFINISHED
