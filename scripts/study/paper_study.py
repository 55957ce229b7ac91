"""Rerun the numerical experiments of Alfonsi, Coyaud and Ehrlacher, beside the default solver.

Tables, figures, results and TensorBoard logs go under runs/paper-study. Run the same command again
to resume. docs/paper-study.md discusses the outcome.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments import EXPERIMENTS
from report import carry_out

from runs import Lab

RUNS = Path(__file__).resolve().parents[2] / "runs" / "paper-study"


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out the experiments, print their tables, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="a tenth of the steps, and at most 160 particles")
    add("--only", nargs="+", choices=EXPERIMENTS, metavar="NAME", help="of: %(choices)s")
    add("--out", type=Path, default=RUNS, metavar="DIR", help="in place of runs/paper-study")
    arguments = parser.parse_args(argv)
    if arguments.quick:
        lab = Lab(arguments.out / "quick", most_particles=160, step_divisor=10)
    else:
        lab = Lab(arguments.out / "full")
    try:
        for name in arguments.only or EXPERIMENTS:
            print(f"## {name}\n\n{carry_out(lab, name, EXPERIMENTS[name])}", flush=True)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        return 1
    print(f"Tables and figures are in {lab.folder}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
