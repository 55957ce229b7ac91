"""What Molden, fchk, wfn and wfx files share: numbers, atom labels and basis functions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS
from scipy import sparse, special

from torch_mcot.chem.density.electrons import CORE_SIZES
from torch_mcot.chem.sources.gaussians import HIGHEST_MOMENTUM, GaussianShell, build_basis
from torch_mcot.tables.text import mend_exponents

Powers = tuple[int, int, int]

_ATOMIC_NUMBERS = {symbol.lower(): number for number, symbol in enumerate(ELEMENTS) if number}
_GHOST = re.compile(r"(?i)^(ghost|@|(gh|x|bq)(?=[-_(:][a-z]))[-_(:]?|[-_(](ghost|gh|bq)\)?$|:$")
# Fixed-width columns leave no space before a minus sign.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.)")
# The order of Cartesian functions in Molden and fchk files.
_ORDERS = {
    2: "xx yy zz xy xz yz",
    3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz",
}


@dataclass(frozen=True, eq=False)
class FileShell:
    """One contraction, with its functions in the file's order.

    Attributes:
        centre: The index of its atom.
        momentum: The angular momentum l.
        exponents: `(n,)`.
        coefficients: Of normalised primitives, `(n,)`.
        powers: Of x, y and z in each function; None for solid harmonics, ordered 0, 1, -1, 2, ...
    """

    centre: int
    momentum: int
    exponents: np.ndarray
    coefficients: np.ndarray
    powers: Sequence[Powers] | None

    @property
    def size(self) -> int:
        """The number of functions."""
        return 2 * self.momentum + 1 if self.powers is None else len(self.powers)


def damaged(finding: str) -> ValueError:
    """The error for a file that breaks its format."""
    return ValueError(f"The file is truncated or damaged: {finding}. Write or copy it again.")


def read_numbers(text: str, what: str, expected: int | None = None) -> np.ndarray:
    """Read all of `text` as finite numbers, `expected` of them if that is given."""
    try:
        numbers = np.array(text.split(), dtype=float)
    except ValueError:
        try:
            numbers = np.array(_TOUCHING.sub(" ", mend_exponents(text)).split(), dtype=float)
        except ValueError as error:
            word = str(error).partition(": ")[2][:40]
            raise damaged(f"{word} in {what} is no number") from None
    if not (np.abs(numbers) < 1e100).all():
        raise damaged(f"a number in {what} is not finite")
    if expected not in (None, len(numbers)):
        raise damaged(f"{what} should have {expected:,} numbers, not {len(numbers):,}")
    return numbers


def identify(label: str, charge: float) -> tuple[int, float]:
    """Return the element and the nuclear charge of a centre, from its label and charge column.

    The column holds the atomic number, or what a pseudopotential leaves of it, or 0 for a ghost.
    """
    name, ghost = _GHOST.subn("", label.strip())
    letters = re.sub(r"(?s)^[^a-z]*([a-z]{0,2}).*", r"\1", name.lower())
    named = [_ATOMIC_NUMBERS[key] for key in (letters, letters[:1]) if key in _ATOMIC_NUMBERS]
    # `CA` is calcium with a charge of 20 or 10, and a protein's carbon with 6.
    fitting = [z for z in named if z - charge in (0, *CORE_SIZES)]
    # An unnamed centre with a fractional charge is a point charge.
    unnamed = max(0, int(charge)) if charge == int(charge) else 0
    element = next(iter(fitting + [z for z in named if z > charge]), unnamed)
    return element, 0.0 if ghost or not element else charge


def cartesian_powers(momentum: int, names: str | None = None) -> list[Powers]:
    """List the powers of the functions `names`, such as "xx xy"; by default in PySCF's order."""
    if names:
        return [(name.count("x"), name.count("y"), name.count("z")) for name in names.split()]
    return [
        (x, y, momentum - x - y)
        for x in range(momentum, -1, -1)
        for y in range(momentum - x, -1, -1)
    ]


def gaussian_order(momentum: int) -> list[Powers]:
    """The order of Cartesian functions in the program Gaussian."""
    if momentum > HIGHEST_MOMENTUM:
        raise ValueError(
            f"Functions of angular momentum {momentum} are not supported. Use a smaller basis set."
        )
    powers = cartesian_powers(momentum, _ORDERS.get(momentum))
    return powers if momentum < 4 else powers[::-1]


def angular_norm(powers: Powers) -> float:
    """The norm of `x^a y^b z^c` on the unit sphere."""
    squared = 2 * special.gamma(np.add(powers, 0.5)).prod() / special.gamma(sum(powers) + 1.5)
    return float(np.sqrt(squared))


def lay_out(centres: np.ndarray, shells: Sequence[FileShell]) -> tuple[gto.Mole, sparse.csr_array]:
    """Return a basis of c Cartesian functions, and the file's n functions in it, `(c, n)`."""
    converted = []
    for shell in shells:
        if not ((shell.exponents > 0) & (shell.exponents < 1e15)).all():
            raise damaged("an exponent of the basis set is out of range")
        radial = shell.coefficients * gto.gto_norm(shell.momentum, shell.exponents)
        converted.append(GaussianShell(shell.centre, shell.momentum, shell.exponents, radial[None]))
    basis = build_basis(centres, converted, cartesian=True)
    return basis, sparse.csr_array(sparse.block_diag([_in_cartesian(shell) for shell in shells]))


def _in_cartesian(shell: FileShell) -> np.ndarray:
    momentum = shell.momentum
    if shell.powers is None:
        orders = [(i + 1) // 2 * (1 if i % 2 else -1) for i in range(shell.size)]
        return gto.cart2sph(momentum)[:, momentum + np.array(orders)]
    known = cartesian_powers(momentum)
    block = np.zeros((len(known), shell.size))
    for column, powers in enumerate(shell.powers):
        # PySCF includes the angular norm in its s and p functions only.
        block[known.index(powers), column] = 1 / angular_norm(powers) if momentum > 1 else 1.0
    return block
