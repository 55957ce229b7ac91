"""The ways in which programs normalise the basis functions of a Molden file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto
from scipy import sparse

from torch_mcot.chem.sources.orbital_files import FileShell, Powers, angular_norm, lay_out

# Electrons that one orbital may gain or lose by the rounding of its coefficients.
_TOLERANCE = 2e-3


@dataclass(frozen=True)
class _Dialect:
    """A program's convention.

    Attributes:
        name: For the user.
        bare: Whether the contraction coefficients include the norms of the primitives.
        factor: From a shell and a function's place in it, the multiple of the normalised function
            that the program means.
    """

    name: str
    bare: bool
    factor: Callable[[FileShell, int], float]


@dataclass(frozen=True, eq=False)
class Reading:
    """The orbitals under one convention.

    Attributes:
        basis: Of c Cartesian functions.
        orbitals: `(c, m)`.
        overlaps: Of the orbitals, `(m, m)`.
        repairs: How the convention departs from the format.
    """

    basis: gto.Mole
    orbitals: np.ndarray
    overlaps: np.ndarray
    repairs: tuple[str, ...]


def _like(reference: Callable[[int], Powers]) -> Callable[[FileShell, int], float]:
    """All Cartesian functions of a shell carry the normalising factor of one of them."""

    def factor(shell: FileShell, index: int) -> float:
        if shell.powers is None:
            return 1.0
        return angular_norm(shell.powers[index]) / angular_norm(reference(shell.momentum))

    return factor


def _axial(momentum: int) -> Powers:
    return momentum, 0, 0


def _double_factorial(power: int) -> float:
    return float(np.prod(np.arange(1, 2 * power, 2)))


def _orca(shell: FileShell, index: int) -> float:
    mixed = {2: (1, 1, 0), 3: (1, 1, 1), 4: (2, 1, 1)}
    # The harmonics with |m| of 3 and 4 have the opposite sign.
    sign = -1 if shell.powers is None and 5 <= index <= 8 else 1
    return sign * angular_norm(mixed.get(shell.momentum, _axial(shell.momentum)))


def _turbomole(shell: FileShell, index: int) -> float:
    return 1.0 if shell.powers is None else _double_factorial(shell.momentum) ** 0.5


def _cfour(shell: FileShell, index: int) -> float:
    return _turbomole(shell, index) * _like(_axial)(shell, index)


_DIALECTS = (
    _Dialect("", False, lambda shell, index: 1.0),
    _Dialect("ORCA", True, _orca),
    _Dialect("Psi4 before 1.0", True, lambda shell, index: angular_norm(_axial(shell.momentum))),
    _Dialect("Turbomole", False, _turbomole),
    _Dialect("CFOUR", False, _cfour),
    _Dialect("Psi4 before 1.4", False, _like(_axial)),
)


def normalise(
    centres: np.ndarray, shells: Sequence[FileShell], orbitals: np.ndarray, occupations: np.ndarray
) -> Reading | None:
    """Find the convention that normalises the `orbitals` `(n, m)`, if there is one.

    The occupied orbitals must fit. The empty ones, which hold more of the high angular momenta,
    help to choose.
    """
    best = None
    least = np.inf
    for basis, overlap, expansion, repairs in _conventions(centres, shells):
        expanded = expansion @ orbitals
        projected = overlap @ expanded
        errors = np.abs((expanded * projected).sum(axis=0) - 1)
        error = np.minimum(errors, 1)[orbitals.any(axis=0)].mean()
        # A later convention must be clearly better, or rounding would choose among equals.
        if (np.abs(occupations) * errors).max() < _TOLERANCE and error < least / 2 - 1e-6:
            best = Reading(basis, expanded, expanded.T @ projected, repairs)
            least = error
    return best


def _conventions(
    centres: np.ndarray, shells: Sequence[FileShell]
) -> Iterator[tuple[gto.Mole, np.ndarray, sparse.csr_array, tuple[str, ...]]]:
    """Yield a basis, its overlap, the file's functions in it, and the repairs that this means."""
    layouts = {False: lay_out(centres, shells)}
    bare = [
        replace(s, coefficients=s.coefficients / gto.gto_norm(s.momentum, s.exponents))
        for s in shells
    ]
    layouts[True] = lay_out(centres, bare)
    overlaps = {key: basis.intor("int1e_ovlp") for key, (basis, _) in layouts.items()}
    for renormalised in (False, True):
        for dialect in _DIALECTS:
            basis, expansion = layouts[dialect.bare]
            overlap = overlaps[dialect.bare]
            factors = np.array([dialect.factor(s, i) for s in shells for i in range(s.size)])
            repairs: tuple[str, ...] = ()
            if dialect.name:
                repairs += (f"The basis set was read in the normalisation of {dialect.name}.",)
            if renormalised:
                norms = np.sqrt((expansion.T @ overlap @ expansion).diagonal())
                if np.abs(norms - 1).max() < 1e-5:
                    continue
                factors = (np.sign(factors) if dialect.bare else factors) / norms.clip(1e-100)
                repairs += ("The file's contractions were not normalised, and now are.",)
            yield basis, overlap, expansion @ sparse.diags_array(factors), repairs
