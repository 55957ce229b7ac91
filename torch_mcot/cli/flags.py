"""The commands and their flags. Help and usage errors need nothing else, and so come at once."""

import argparse
from typing import Any

from torch_mcot._support.choices import COSTS, METHODS, NOISE_DECAYS, PRESETS, STARTS, WEIGHTS


def _running(parser: argparse.ArgumentParser) -> None:
    """The flags that `session` and `show` read."""
    add = parser.add_argument
    add("--seed", type=int, default=0, help="of all random choices (default 0)")
    add("--device", default="cpu", help="a PyTorch device (default cpu)")
    add("--logdir", metavar="DIR", help="write TensorBoard logs here")
    add("--checkpoint", metavar="FILE", help="save the state here, and resume from it")
    add("--out", metavar="FILE.npz", help="write the plan here")
    add("--json", action="store_true", help="print the result as one JSON object")


def _solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="PRESET_OR_FILE", help=f"{', '.join(PRESETS)}, or a table or .npy file")
    add("-M", "--num-marginals", type=int, default=10, metavar="M", help="(default 10)")
    add("-K", "--num-particles", type=int, metavar="K", help="(default 1000, or 10 N if more)")
    add("--degree", type=int, default=6, help="the highest degree along one axis (default 6)")
    add("--basis", choices=["hyperbolic-cross", "total-degree"], default="hyperbolic-cross")
    add("--eps", type=float, help="in 1 / (eps + distance); default 0.1 in 1D, else 0.001")
    add("--weights", choices=WEIGHTS, default="fixed")
    add("--confinement", type=float, metavar="A", help="the confinement bound, or inf for none")
    add("--start", choices=STARTS, default="gauss-newton")
    add("--method", choices=METHODS, help="default auto, or langevin if there is noise")
    add("--steps", type=int, metavar="N", help="the most steps; langevin takes exactly these")
    add("--tolerance", type=float, help="on the relative stationarity (default 1e-4)")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--search-rounds", type=int, metavar="N", help="auto: attempts to leave a local minimum")
    add("--lr", type=float, default=1e-4, help="langevin: the first time step (default 1e-4)")
    add("--noise", type=float, default=0.0, metavar="B", help="langevin: the first noise level")
    add("--noise-decay", choices=NOISE_DECAYS, default="sqrt")
    _running(parser)
    _files(parser)


def _files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("files of samples").add_argument
    add(
        "--columns",
        metavar="A,B,...",
        help="the coordinates, by name or by number from 1 (default: all columns of numbers)",
    )
    add("--weight-column", metavar="W", help="by name or number (default: one named weight)")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', where the file leaves doubt (default: found from it)",
    )
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a row names the columns (default: found from the file)",
    )


def _couple(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="FILE", help="a table or .npy file for each cloud")
    add(
        "--cost",
        choices=COSTS,
        default="barycenter",
        help="the variance of a tuple (the default), squared distances along a chain or a cycle of "
        "the files, or the sum of 1 / (eps + distance) over pairs",
    )
    add("--shares", metavar="A,B,...", help="barycenter: a weight for each file (default equal)")
    add("--eps", type=float, help="coulomb: added to each distance (default 0)")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="go on for at most this long, or inf (default: about a minute's work)",
    )
    add(
        "--tolerance",
        type=float,
        default=0.0,
        help="stop once the gap is proved within this fraction of the cost (default 0)",
    )
    add("--seed", type=int, default=0, help="of the local searches (default 0)")
    add("--out", metavar="FILE.csv", help="write the plan here; also .tsv or .npz (default: none)")
    add("--plot", metavar="FILE.png", help="draw the clouds and their barycenter (default: none)")
    add("--json", action="store_true", help="print the result as one JSON object (default: text)")
    _files(parser)
    parser.epilog = "Example: torch-mcot couple a.csv b.csv c.csv --out coupling.csv --json"


def _sce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="DENSITY_FILE", help="PySCF checkpoint, Molden, fchk, wfn, wfx or cube")
    add("--accuracy", choices=["fast", "normal", "tight"], default="normal")
    add("--num-electrons", type=int, metavar="M", help="where the file leaves the count in doubt")
    add("--potential", metavar="FILE.cube", help="write the SCE potential here")
    _running(parser)


def _plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="FILE.npz", help="written by solve, couple or sce with --out"
    )
    parser.add_argument("--out", metavar="FILE.png", required=True, help="also .pdf or .svg")
    parser.add_argument(
        "--kind",
        choices=["coupling", "history", "barycenter"],
        help="what to draw (default coupling, or barycenter for a file of couple)",
    )
    parser.add_argument(
        "--shares", metavar="A,B,...", help="barycenter: a weight for each slot (default equal)"
    )


_COMMANDS = {
    "solve": (_solve, "Solve a preset law, or the law of a file of samples."),
    "couple": (_couple, "Couple files of samples, with exact marginals."),
    "sce": (_sce, "Compute the strictly correlated energy of an electron density."),
    "plot": (_plot, "Draw a stored result."),
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(parser.prog, version("torch_mcot"))
        parser.exit()


def parser() -> argparse.ArgumentParser:
    """The parser of all subcommands. Each sets `command`, the name of its module."""
    top = argparse.ArgumentParser(
        prog="torch-mcot",
        description="Symmetric multi-marginal optimal transport by moment constraints.",
        epilog="Exit status: 0 converged or ran the steps asked for, 1 did not, 2 bad input.",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(required=True, metavar="{" + ",".join(_COMMANDS) + "}")
    for name, (add_flags, job) in _COMMANDS.items():
        # Abbreviations would stop working as soon as a later release added a similar flag.
        command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        add_flags(command)
        command.set_defaults(command=name)
    return top
