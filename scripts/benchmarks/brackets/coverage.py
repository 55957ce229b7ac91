"""Whether brackets hold known optima, over several seeds, and how near each end comes."""

import argparse
import statistics
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from known import Known, first_half, second_half
from measuring import describe_machine


def report(problem: Known, seeds: range) -> int:
    """Print a row for `problem`, and return how many of its brackets miss the optimum."""
    found = [problem.bracket(seed) for seed in seeds]
    misses = sum(not problem.is_in(each) for each in found)
    size = abs(problem.optimum)
    below = min(problem.optimum - each.lower for each in found) / size
    above = min(each.upper - problem.optimum for each in found) / size
    print(
        f"| {problem.name} | {problem.optimum:.6g} | {problem.tolerance:g} "
        f"| {sum(each.converged for each in found)} | {misses} | {below:.0e} | {above:.0e} "
        f"| {statistics.median(each.seconds for each in found):.1f} |",
        flush=True,
    )
    return misses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="", help="a part of the problems' names")
    parser.add_argument("--half", type=int, choices=[1, 2], help="by default both")
    arguments = parser.parse_args()
    describe_machine()
    halves = [first_half, second_half]
    chosen = halves if arguments.half is None else [halves[arguments.half - 1]]
    problems = [each for half in chosen for each in half() if arguments.only in each.name]
    print("| Problem | Optimum | Tolerance | Converged | Missed | Below | Above | Seconds |")
    misses = sum(report(problem, range(arguments.seeds)) for problem in problems)
    print(f"{misses} of {len(problems) * arguments.seeds} brackets miss their optimum.")


if __name__ == "__main__":
    main()
