"""How many electrons a density holds, judged against its atoms."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

_CURE = "give the count with num_electrons (--num-electrons)"
# The closed shells that pseudopotentials replace.
CORE_SIZES = (2, 10, 18, 28, 36, 46, 54, 60, 68, 78, 86, 92)
_MOST_VALENCE_ELECTRONS = 36  # That a pseudopotential is taken to leave on one atom.
_LARGEST_CHARGE = 3  # A larger one is more likely a wrong file than an ion, and must be stated.
# Bohr. On a coarser grid even valence shells fall between the points.
_COARSEST_SPACING = 0.75


@dataclass(frozen=True, eq=False)
class Atoms:
    """Nuclei, without ghost atoms.

    Attributes:
        positions: In bohr, `(A, 3)`.
        numbers: Atomic numbers, `(A,)`.
        cores: Electrons that the source says pseudopotentials replace, `(A,)`.
    """

    positions: np.ndarray
    numbers: np.ndarray
    cores: np.ndarray

    @classmethod
    def from_charges(
        cls, positions: np.ndarray, numbers: np.ndarray, charges: np.ndarray
    ) -> "Atoms":
        """Read ghosts and cores from the nuclear `charges` `(A,)` that the electrons see.

        Programs also fill that column with zeros or with partial charges, which say nothing.
        """
        if not np.isin(numbers, range(119)).all():
            raise ValueError("Atomic numbers must be whole numbers from 0 (a ghost) to 118.")
        if not (np.abs(positions) < 1e6).all():
            raise ValueError("The positions of the nuclei must be finite, and in bohr.")
        whole = (charges == np.rint(charges)) & (charges >= 0) & (charges <= numbers)
        if not (whole.all() and charges.any()):
            charges = numbers
        real = charges > 0
        return cls(
            positions[real], numbers[real].astype(int), (numbers - charges)[real].astype(int)
        )

    def lack_cores(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which atoms `(A,)` have far less density next to the nucleus than a 1s shell gives."""
        lacking = np.zeros(len(self.numbers), dtype=bool)
        for index in np.flatnonzero(self.numbers > 2):
            z = self.numbers[index]
            distances = np.linalg.norm(points - self.positions[index], axis=1)
            one_electron = z**3 / np.pi * np.exp(-2 * z * distances.min())
            lacking[index] = values[distances.argmin()] < max(one_electron / 4, z**2 / 100)
        return lacking


# It is given a source's atoms and rough electron count, and may refuse it by raising.
Admit = Callable[[Atoms, int], None]


@dataclass(frozen=True, eq=False)
class ElectronCount:
    """The whole number of electrons that a density's integral is taken for.

    Attributes:
        number: The electrons to solve for.
        integrated: What the quadrature gave.
        cores: Electrons missing from each atom's core, `(A,)`; 0 where none or unknown.
        notes: What the user should know about it.
    """

    number: int
    integrated: float
    cores: np.ndarray
    notes: tuple[str, ...]

    @property
    def miscount(self) -> float:
        """How many electrons the quadrature was off."""
        return abs(self.integrated - self.number)


def check_requested(num_electrons: int | None) -> None:
    """Refuse a `num_electrons` that is no count."""
    if num_electrons is not None and not (
        isinstance(num_electrons, Integral) and num_electrons >= 1
    ):
        raise ValueError(f"num_electrons must be a positive integer, not {num_electrons!r}.")


def count_electrons(
    integrated: float, atoms: Atoms, coreless: np.ndarray, spacing: float, stated: int | None
) -> ElectronCount:
    """Decide how many electrons a density holds.

    Args:
        integrated: Its integral by quadrature.
        atoms: Its atoms, possibly none.
        coreless: Which of them show no core, `(A,)`.
        spacing: The voxel size, or 0 for an atom-centred grid.
        stated: The count that the user or the source gives, if any.

    Raises:
        ValueError: The integral is not near a count that these atoms can have.
    """
    found = f"The density integrates to {integrated:,.6g} electrons"
    if len(atoms.numbers) and spacing > _COARSEST_SPACING:
        raise ValueError(
            f"{found}, and its grid is too coarse: the spacing is {spacing:.3g} bohr. Write it "
            "with a spacing of 0.1 bohr or less, or give a wavefunction file."
        )
    number = max(1, round(integrated)) if stated is None else int(stated)
    neutrals = _neutral_counts(atoms, coreless)
    neutral = min(neutrals, key=lambda count: abs(count - number))
    charge = neutral - number if len(atoms.numbers) else 0

    allowed = np.clip(0.02 * number, 0.05, 0.3) if stated is None else max(0.05 * number, 0.1)
    if abs(integrated - number) > allowed:
        expected = "no whole number" if stated is None else f"not {stated}"
        raise ValueError(
            f"{found}, {expected}. The grid is too coarse or too small, or this is not a total "
            "density in electrons per bohr^3. Use a finer and wider grid or a wavefunction file"
            + (f"; if the integral is within 5% of the truth, {_CURE}." if stated is None else ".")
        )
    if stated is None and charge:
        doubt = _doubt_about_ion(charge, atoms, coreless, spacing)
        if doubt:
            raise ValueError(
                f"{found}, but the neutral atoms have {neutral}. {doubt} If it is an ion, {_CURE}."
            )

    cores = neutrals[neutral]
    notes = []
    if abs(integrated - number) > 1e-5 * number:
        notes.append(f"{found}; it was renormalised to {number}.")
    if neutral < atoms.numbers.sum():
        notes.append(
            f"The density is valence-only: {atoms.numbers.sum() - neutral} core electrons are "
            "missing, and all energies are those of the others alone."
        )
    if charge:
        electrons = "1 electron" if number == 1 else f"{number} electrons"
        notes.append(f"With {electrons} the system has a net charge of {charge:+d}.")
    return ElectronCount(number, integrated, cores, tuple(notes))


def relative_miscount(
    integrated: float, atoms: Atoms, coreless: np.ndarray, stated: int | None
) -> float:
    """How far `integrated` is from the `stated` count, or one that the atoms suggest."""
    if stated or not len(atoms.numbers):
        return abs(integrated / (stated or max(1, round(integrated))) - 1)
    neutrals = sorted(_neutral_counts(atoms, coreless))
    if len(neutrals) > 1 and (coreless.any() or atoms.cores.any()):
        neutrals.pop()
    counts = [n - charge for n in neutrals for charge in (-1, 0, 1) if n > charge]
    return min(abs(integrated / count - 1) for count in counts)


def _neutral_counts(atoms: Atoms, coreless: np.ndarray) -> dict[int, np.ndarray]:
    """Map each count that the neutral atoms can have to its cores; zeros if several give it."""
    none = np.zeros_like(atoms.numbers)
    total = int(atoms.numbers.sum())
    if atoms.cores.any():
        return {total - int(atoms.cores.sum()): atoms.cores, total: none}
    ways = {total: [none]}
    for element in np.unique(atoms.numbers[coreless]):
        members = coreless & (atoms.numbers == element)
        sizes = [0, *(core for core in CORE_SIZES if 0 < element - core <= _MOST_VALENCE_ELECTRONS)]
        extended: dict[int, list[np.ndarray]] = {}
        for count, choices in ways.items():
            for size in sizes:
                extended.setdefault(count - size * int(members.sum()), []).extend(
                    cores + size * members for cores in choices[:2]
                )
        ways = extended
    return {count: choices[0] if len(choices) == 1 else none for count, choices in ways.items()}


def _doubt_about_ion(charge: int, atoms: Atoms, coreless: np.ndarray, spacing: float) -> str:
    """Say what else could explain an integral that is `charge` electrons short, if anything."""
    # The lattice sum of a 1s pair's Fourier transform: the most that a grid miscounts its cusp.
    sharpness = (atoms.numbers[~coreless] * spacing / np.pi) ** 2
    if abs(charge) < (33 * (sharpness / (1 + sharpness)) ** 2).sum():
        return (
            f"The grid, at {spacing:.3g} bohr, is too coarse near the nuclei to tell an ion from "
            "an integration error: use a finer one or a wavefunction file."
        )
    stripped_atom = len(atoms.numbers) == 1 and charge > 0 and not coreless.any()
    if abs(charge) > _LARGEST_CHARGE and not stripped_atom:
        return (
            "It may be an orbital, a spin density, the density of one spin or a truncated file: "
            "give the total density."
        )
    return ""
