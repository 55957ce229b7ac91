"""The Kohn-Sham SCE energy of stretched LiH against the charge that moves from Li to H.

A bias on the hydrogen's basis functions holds the charge away from its optimum. The slope of the
energy, which is minus the bias, is the hydrogen's level less the lithium's.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import numpy as np
from measuring import describe_machine
from pyscf import gto

import torch_mcot as mcot

BASIS = "6-31g"
# Bond lengths in bohr, each with a bias in hartree.
RUNS = [(15, 0.2), (15, 0.1), (15, 0.0), (15, -0.1), (15, -0.2), (30, 0.0), (60, 0.0)]


def main() -> None:
    describe_machine()
    atoms = [gto.M(atom=symbol, basis=BASIS, spin=1, verbose=0) for symbol in ("Li", "H")]
    apart = sum(mcot.chem.KohnSham(atom, "fast").kernel() for atom in atoms)
    print("| Bohr | Charge on Li | Energy less the atoms' | Slope | Estimate |")
    print("|---" * 5 + "|")
    for length, bias in RUNS:
        molecule = gto.M(atom=f"Li 0 0 0; H 0 0 {length}", basis=BASIS, unit="bohr", verbose=0)
        ks = mcot.chem.KohnSham(molecule, "fast")
        is_hydrogen = np.arange(molecule.nao) >= atoms[0].nao
        hydrogen_count = ks.get_ovlp() * np.add.outer(is_hydrogen / 2, is_hydrogen / 2)
        core = ks.get_hcore() + bias * hydrogen_count
        ks.set(get_hcore=lambda *_, core=core: core).run()
        count = np.vdot(hydrogen_count, ks.make_rdm1())
        print(
            f"| {length} | {count - 1:.2f} | {ks.e_tot - bias * count - apart:.4f} | "
            f"{0 - bias:.1f} | {ks.error_estimate:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
