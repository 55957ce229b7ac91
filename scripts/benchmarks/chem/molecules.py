"""The atoms and molecules of the SCE benchmarks. Lengths are in bohr."""

import math
from typing import Any

from pyscf import gto


def ring(symbol: str, count: int, radius: float, height: float = 0.0, turn: float = 0.0) -> list:
    angles = [2 * math.pi * (k + turn) / count for k in range(count)]
    return [(symbol, (radius * math.cos(a), radius * math.sin(a), height)) for a in angles]


def dimer(first: str, second: str, distance: float) -> str:
    return f"{first} 0 0 0; {second} 0 0 {distance}"


LARGE, MEDIUM = {"basis": "aug-cc-pVQZ"}, {"basis": "cc-pVTZ"}
WATER = "O 0 0 0; H 0 1.43 1.107; H 0 -1.43 1.107"
GLYCINE = """N -2.72 0.95 0.30; C -0.40 -0.52 -0.45; C 2.08 0.72 0.12; O 2.40 2.82 0.98;
O 3.98 -0.89 -0.45; H -2.55 2.75 -0.35; H -2.80 1.08 2.21; H -0.45 -2.38 0.44;
H -0.50 -0.85 -2.49; H 5.55 -0.02 -0.03"""

# Each has the arguments of its `Mole`. The basis is cc-pVDZ unless one is named.
SYSTEMS: dict[str, dict[str, Any]] = {
    "H-": {"atom": "H", "charge": -1} | LARGE,
    "He": {"atom": "He"} | LARGE,
    "Li": {"atom": "Li", "spin": 1} | LARGE,
    "Be": {"atom": "Be"} | LARGE,
    "C": {"atom": "C", "spin": 2} | MEDIUM,
    "N": {"atom": "N", "spin": 3} | LARGE,
    "Ne": {"atom": "Ne"} | LARGE,
    "Ar": {"atom": "Ar"} | LARGE,
    "H2": {"atom": dimer("H", "H", 1.4)} | MEDIUM,
    "H2, 10 bohr": {"atom": dimer("H", "H", 10)} | MEDIUM,
    "H3+": {"atom": ring("H", 3, 0.953), "charge": 1} | MEDIUM,
    "LiH": {"atom": dimer("Li", "H", 3.015)},
    "LiH, 6 bohr": {"atom": dimer("Li", "H", 6)},
    "BeH2": {"atom": "Be 0 0 0; H 0 0 2.5; H 0 0 -2.5"},
    "BH3": {"atom": [("B", (0, 0, 0)), *ring("H", 3, 2.25)]},
    "CH4": {
        "atom": [
            ("C", (0, 0, 0)),
            *ring("H", 2, 1.677, 1.677 / 2**0.5),
            *ring("H", 2, 1.677, -1.677 / 2**0.5, 0.5),
        ]
    },
    "NH3": {"atom": [("N", (0, 0, 0)), *ring("H", 3, 1.772, 0.721)]},
    "H2O": {"atom": WATER},
    "H2O, stretched": {"atom": "O 0 0 0; H 0 1.43 1.107; H 0 -2.6 2.0"},
    "NH3, distorted": {"atom": "N 0 0 0; H 1.7 0 0.7; H -0.9 1.7 0.6; H -0.8 -1.5 0.9"},
    "HF": {"atom": dimer("F", "H", 1.733)},
    "OH-": {"atom": dimer("O", "H", 1.82), "charge": -1, "basis": "aug-cc-pVDZ"},
    "HCl, ECP": {"atom": dimer("Cl", "H", 2.409), "basis": "lanl2dz", "ecp": {"Cl": "lanl2dz"}},
    "H2O, ECP": {"atom": WATER, "basis": "ccecp-cc-pVDZ", "ecp": "ccecp"},
    "N2": {"atom": dimer("N", "N", 2.074)},
    "CO": {"atom": dimer("C", "O", 2.132)},
    "C2H4": {
        "atom": [("C", (0, 0, z)) for z in (1.265, -1.265)]
        + [*ring("H", 2, 1.755, 2.33), *ring("H", 2, 1.755, -2.33)]
    },
    "C6H6": {"atom": ring("C", 6, 2.640) + ring("H", 6, 4.690)},
    "Glycine": {"atom": GLYCINE},
}


def hartree_fock(name: str) -> Any:
    """Unrestricted for an open shell."""
    return gto.M(**{"basis": "cc-pVDZ"} | SYSTEMS[name], unit="bohr", verbose=0).HF().run()
