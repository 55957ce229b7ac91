"""How far the limits of distant fragments are from adding up, and their interaction energies."""

import argparse

from pyscf import gto

import torch_mcot as mcot

# The atoms of each system lie on a line, so many bohr from one to the next.
SYSTEMS = [
    ("He He", 5.6),
    ("He He", 10),
    ("He He", 30),
    ("He He", 200),
    ("He He He", 200),
    ("He Be", 200),
    ("He Ne", 200),
]


def hartree_fock(symbols: list[str], distance: float = 0.0) -> object:
    atoms = [(symbol, (0, 0, index * distance)) for index, symbol in enumerate(symbols)]
    return gto.M(atom=atoms, basis="cc-pVDZ", unit="bohr", verbose=0).RHF().run()


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| Atoms | Bohr apart | W_inf, mHa | W'_inf, mHa | e_int |")
    print("|---" * 5 + "|")
    for name, distance in SYSTEMS:
        parts = [hartree_fock([symbol]) for symbol in name.split()]
        result = mcot.chem.interpolate(hartree_fock(name.split(), distance), fragments=parts)
        whole = result.sce
        w_inf = whole.w_inf - sum(each.w_inf for each in result.fragments)
        w_prime_inf = whole.w_prime_inf - sum(each.w_prime_inf for each in result.fragments)
        print(
            f"| {name} | {distance} | {1e3 * w_inf:.3f} / {1e3 * whole.error_estimate:.3f} | "
            f"{1e3 * w_prime_inf:.1f} / {1e3 * whole.w_prime_error_estimate:.1f} | "
            f"{1e6 * result.e_int:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
