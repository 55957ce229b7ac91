"""W_inf of atoms and molecules from Hartree-Fock densities, timed beside PySCF's CCSD."""

import argparse
import math
import time

from measuring import describe_machine, peak_gigabytes, seconds
from pyscf import gto

import torch_mcot as mcot


def ring(symbol: str, count: int, radius: float, height: float = 0.0) -> list:
    angles = [2 * math.pi * k / count for k in range(count)]
    return [(symbol, (radius * math.cos(a), radius * math.sin(a), height)) for a in angles]


# Geometries in bohr, basis sets, and unpaired electrons.
SYSTEMS = {
    "He": ("He", "aug-cc-pVQZ", 0),
    "Li": ("Li", "aug-cc-pVQZ", 1),
    "Be": ("Be", "aug-cc-pVQZ", 0),
    "Ne": ("Ne", "aug-cc-pVQZ", 0),
    "Ar": ("Ar", "aug-cc-pVQZ", 0),
    "H2": ("H 0 0 0; H 0 0 1.4", "cc-pVTZ", 0),
    "LiH": ("Li 0 0 0; H 0 0 3.015", "cc-pVDZ", 0),
    "H2O": ("O 0 0 0; H 0 1.43 1.107; H 0 -1.43 1.107", "cc-pVDZ", 0),
    "NH3": ([("N", (0, 0, 0)), *ring("H", 3, 1.772, 0.721)], "cc-pVDZ", 0),
    "N2": ("N 0 0 0; N 0 0 2.074", "cc-pVDZ", 0),
    "C6H6": (ring("C", 6, 2.640) + ring("H", 6, 4.690), "cc-pVDZ", 0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS), help=", ".join(SYSTEMS))
    parser.add_argument("--accuracy", default="normal")
    options = parser.parse_args()
    describe_machine()
    mcot.chem.sce(gto.M(atom="He", basis="6-31g", verbose=0).RHF().run(), accuracy="fast")
    print(
        "| System | Basis | N | V_ee | W_inf | Error estimate | Lieb-Oxford | Seconds | Over CCSD |"
    )
    print("|---" * 9 + "|")
    for name in options.systems:
        atoms, basis, spin = SYSTEMS[name]
        field = gto.M(atom=atoms, basis=basis, spin=spin, unit="bohr", verbose=0).HF().run()
        start = time.perf_counter()
        result = mcot.chem.sce(field, accuracy=options.accuracy)
        ours, memory = time.perf_counter() - start, peak_gigabytes()
        print(
            f"| {name} | {basis} | {result.ladder[-1].num_constraints} | {result.vee:.6f} | "
            f"{result.w_inf:.6f} | {result.error_estimate:.1e} | {result.lieb_oxford_ratio:.4f} | "
            f"{ours:.1f} | {ours / seconds(field.CCSD().run):.2f} |",
            flush=True,
        )
    print(f"Peak memory up to the last SCE calculation: {memory:.2f} GB")


if __name__ == "__main__":
    main()
