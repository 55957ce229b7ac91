"""The dissociation curve of H2: Kohn-Sham SCE beside restricted Hartree-Fock, PBE and full CI."""

import argparse

from matplotlib.figure import Figure
from pyscf import dft, fci, gto, scf

import torch_mcot as mcot

LENGTHS = [0.8, 1.0, 1.2, 1.4, 1.7, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0]


def energies(length: float, basis: str) -> dict[str, float]:
    molecule = gto.M(atom=f"H 0 0 0; H 0 0 {length}", unit="bohr", basis=basis, verbose=0)
    hartree_fock = scf.RHF(molecule).run()
    runs = {
        "Restricted Hartree-Fock": hartree_fock,
        "Restricted PBE": dft.RKS(molecule, xc="pbe").newton().run(hartree_fock.make_rdm1()),
        "Full CI": fci.FCI(hartree_fock).run(),
        "Kohn-Sham SCE": mcot.chem.KohnSham(molecule, accuracy="fast").run(),
    }
    if failed := [name for name, run in runs.items() if not run.converged]:
        raise RuntimeError(f"{' and '.join(failed)} did not converge at {length} bohr.")
    return {name: float(run.e_tot) for name, run in runs.items()}


def main(argv: list[str] | None = None) -> list[dict[str, float]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", type=float, nargs="+", default=LENGTHS, help="in bohr")
    parser.add_argument("--basis", default="cc-pvtz")
    parser.add_argument("--out", default="dissociation.png")
    options = parser.parse_args(argv)

    rows = []
    for length in options.lengths:
        rows.append(energies(length, options.basis))
        print(f"{length:5.2f} bohr", *(f"{k} {v:.5f}" for k, v in rows[-1].items()), sep="   ")

    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    panel = figure.add_subplot(xlabel="Bond length (bohr)", ylabel="Energy (hartree)")
    panel.axhline(-1, color="0.7", linestyle=":", label="Two hydrogen atoms")
    for name, style in zip(rows[0], ["C0--", "C2-.", "k-", "C3o-"], strict=True):
        panel.plot(options.lengths, [row[name] for row in rows], style, label=name, markersize=4)
    panel.legend(loc="lower right")
    figure.savefig(options.out, dpi=110)
    return rows


if __name__ == "__main__":
    main()
