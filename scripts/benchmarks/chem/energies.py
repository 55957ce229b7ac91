"""W_inf and W'_inf of atoms and molecules from Hartree-Fock densities, beside the PC model.

With --time or --ccsd it times them instead: at two accuracies, or beside PySCF's CCSD.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from measuring import describe_machine, peak_gigabytes, seconds
from molecules import SYSTEMS, hartree_fock

import torch_mcot as mcot

TABLE = [name for name in SYSTEMS if "," not in name and name != "Glycine"]


def timed(field: object, accuracy: str) -> tuple["mcot.chem.SCE", float]:
    start = time.perf_counter()
    return mcot.chem.sce(field, accuracy=accuracy), time.perf_counter() - start


def with_error(value: float, error: float) -> str:
    """As `1.234(5)`, with the error rounded up to two digits at most."""
    digits = next((n for n in range(1, 6) if error * 10**n >= 3), 6)
    return f"{value:.{digits}f}({int(error * 10**digits) + 1})"


def table(names: list[str], accuracy: str) -> None:
    print("| System | Group | N | V_ee | W_inf | PC | W'_inf | PC | Lieb-Oxford |")
    print("|---" * 9 + "|")
    for name in names:
        field = hartree_fock(name)
        exact = mcot.chem.sce(field, accuracy=accuracy)
        model = mcot.chem.interpolate(field, "spl", limit="pc")
        print(
            f"| {name} | {exact.point_group} | {exact.ladder[-1].settings['num_constraints']} | "
            f"{exact.vee:.5f} | {with_error(exact.w_inf, exact.error_estimate)} | "
            f"{model.w_inf:.4f} | {with_error(exact.w_prime_inf, exact.w_prime_error_estimate)} | "
            f"{model.w_prime_inf:.3f} | {exact.lieb_oxford_ratio:.4f} |",
            flush=True,
        )


def beside_ccsd(names: list[str], accuracy: str) -> None:
    for name in names:
        field = hartree_fock(name)
        result, ours = timed(field, accuracy)
        memory = peak_gigabytes()
        print(
            f"{name}: estimate {1e3 * result.error_estimate:.1f} mHa, {ours:.1f} s, "
            f"{ours / seconds(field.CCSD().run):.2f} of CCSD, {memory:.2f} GB so far",
            flush=True,
        )


def processor_times(names: list[str]) -> None:
    print("| System | `fast` | `normal` |")
    print("|---" * 3 + "|")
    for name in names:
        field = hartree_fock(name)
        cells = ""
        for accuracy in "fast", "normal":
            start = time.process_time()
            mcot.chem.sce(field, accuracy=accuracy)
            cells += f" {time.process_time() - start:.1f} |"
        print(f"| {name} |{cells}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("systems", nargs="*", default=TABLE, help="; ".join(SYSTEMS))
    add("--accuracy", default="normal", help="fast, normal (the default) or tight")
    add("--ccsd", action="store_true", help="time each beside its CCSD")
    add("--time", action="store_true", help="print the processor seconds of fast and normal")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(net charge|valence-only)")
    timed(hartree_fock("H2"), "fast")  # It loads the kernels.
    describe_machine()
    if options.time:
        processor_times(options.systems)
    else:
        (beside_ccsd if options.ccsd else table)(options.systems, options.accuracy)


if __name__ == "__main__":
    main()
