"""The errors of `sce` beside its estimates, against the limits of much longer ladders."""

import argparse
import dataclasses
import warnings
from typing import NamedTuple

from molecules import hartree_fock

import torch_mcot as mcot
from torch_mcot.chem.accuracy import LEVELS
from torch_mcot.chem.estimate import rate
from torch_mcot.chem.ladder import Ladder
from torch_mcot.chem.sources.load import load_density
from torch_mcot.solvers.settings import Settings


class Limit(NamedTuple):
    """The top of a long ladder, and the `remainder` that its last rise extrapolates to."""

    num_functions: int
    vee: float
    remainder: float
    w_prime_inf: float


LIMITS = {
    "Ne": Limit(67, 46.037509, 0.000119, 21.9481),
    "C": Limit(293, 10.038029, 0.000063, 6.3666),
    "H2, 10 bohr": Limit(168, 0.095083, 0.000004, 0.0364),
    "H3+": Limit(211, 0.386598, 0.000009, 0.3362),
    "LiH": Limit(444, 2.431224, 0.000043, 1.6454),
    "LiH, 6 bohr": Limit(310, 1.853271, 0.000029, 1.5025),
    "BeH2": Limit(293, 6.165685, 0.000069, 3.1826),
    "CH4": Limit(376, 22.154601, 0.000219, 8.0669),
    "H2O": Limit(845, 32.189946, 0.000329, 13.8297),
    "H2O, stretched": Limit(683, 30.436814, 0.000632, 13.4539),
    "NH3, distorted": Limit(1264, 26.676917, 0.000476, 10.6483),
    "HF": Limit(566, 38.664487, 0.000152, 17.5837),
    "OH-": Limit(279, 31.003092, 0.000436, 13.5428),
    "HCl, ECP": Limit(224, 10.791570, 0.000145, 2.7085),
    "N2": Limit(403, 53.444917, 0.000248, 19.5387),
}


def climb(name: str, most_functions: int) -> Limit:
    """With another seed, and a target that keeps the ladder going."""
    accuracy = dataclasses.replace(LEVELS["tight"], hartree=2e-5, most_functions=most_functions)
    density = load_density(hartree_fock(name), grid_level=accuracy.grid_level)
    ladder = Ladder(density, accuracy, Settings.of(seed=7, device="cpu"))
    ladder.climb()
    *lower, top = (rung.result for rung in ladder.rungs)
    size = top.num_constraints
    before = [each for each in lower if size >= 1.35 * each.num_constraints][-1]
    remainder = (top.cost - before.cost) / (
        (size / before.num_constraints) ** rate(ladder.group) - 1
    )
    return Limit(size, top.cost, remainder, ladder.zero_point().value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("systems", nargs="*", default=list(LIMITS), help="; ".join(LIMITS))
    add("--accuracy", nargs="+", default=["fast", "normal"], help="default: fast normal")
    add("--climb", type=int, metavar="N", help="find each limit anew, with up to N test functions")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(net charge|valence-only)")
    headings = "".join(f" `{each}` | W'_inf |" for each in options.accuracy)
    print(f"| System | Group | Top N | Top V_ee | Remainder |{headings}")
    print("|---" * (5 + 2 * len(options.accuracy)) + "|")
    for name in options.systems:
        limit = climb(name, options.climb) if options.climb else LIMITS[name]
        field = hartree_fock(name)
        cells = ""
        for accuracy in options.accuracy:
            result = mcot.chem.sce(field, accuracy=accuracy)
            error = limit.vee + limit.remainder - result.vee
            cells += f" {1e3 * error:.2f} / {1e3 * result.error_estimate:.2f} |"
            error = abs(result.w_prime_inf / limit.w_prime_inf - 1)
            cells += f" {error:.2%} / {result.w_prime_error_estimate / limit.w_prime_inf:.2%} |"
        print(
            f"| {name} | {result.point_group} | {limit.num_functions} | {limit.vee:.6f} | "
            f"{1e3 * limit.remainder:.2f} |{cells}",
            flush=True,
        )


if __name__ == "__main__":
    main()
