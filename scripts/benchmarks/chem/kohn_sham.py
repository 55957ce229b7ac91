"""Whole Kohn-Sham SCE runs, each timed beside one `sce` call on the Hartree-Fock density."""

import functools
import statistics
import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from measuring import describe_machine, seconds
from pyscf import gto

import torch_mcot as mcot

# Geometries in bohr, basis sets and charges.
SYSTEMS = {
    "He": ("He", "aug-cc-pVQZ", 0),
    "H-": ("H", "aug-cc-pVQZ", -1),
    "H2 at 1.4 bohr": ("H 0 0 0; H 0 0 1.4", "cc-pVTZ", 0),
    "H2 at 10 bohr": ("H 0 0 0; H 0 0 10", "cc-pVTZ", 0),
    "H2O": ("O 0 0 0; H 0 1.43 1.107; H 0 -1.43 1.107", "cc-pVDZ", 0),
}


def main() -> None:
    describe_machine()
    warnings.filterwarnings("ignore", "With .* a net charge")
    mcot.chem.KohnSham(gto.M(atom="H 0 0 0; H 0 0 1", verbose=0), "fast").run()
    print(
        "| System | Basis | Energy | Estimate | Highest orbital | Cycles | Seconds | Over `sce` |"
    )
    print("|---" * 8 + "|")
    for name, (atoms, basis, charge) in SYSTEMS.items():
        molecule = gto.M(atom=atoms, basis=basis, charge=charge, unit="bohr", verbose=0)
        hartree_fock = molecule.RHF().run()
        whole, single = [], []
        runs = [mcot.chem.KohnSham(molecule, seed=seed) for seed in range(3)]
        for run in runs:
            whole.append(seconds(run.kernel))
            single.append(seconds(functools.partial(mcot.chem.sce, hartree_fock, seed=run.seed)))
        first = runs[0]
        print(
            f"| {name} | {basis} | {first.e_tot:.6f} | {first.error_estimate:.0e} | "
            f"{first.mo_energy[first.mo_occ > 0].max():.4f} | {max(r.cycles for r in runs)} | "
            f"{statistics.mean(whole):.1f} | {sum(whole) / sum(single):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
