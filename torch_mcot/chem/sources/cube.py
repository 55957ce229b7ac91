"""Gaussian cube files, as programs really write them."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from torch_mcot._support import archives
from torch_mcot.chem.density.cloud import Density, Quadrature
from torch_mcot.chem.density.electrons import Admit, Atoms
from torch_mcot.chem.density.grids import UniformGrid
from torch_mcot.chem.sources.voxels import BOHR_PER_ANGSTROM, is_per_cubic_angstrom, isolate
from torch_mcot.tables.text import mend_exponents

_CHARACTERS_PER_BLOCK = 1 << 20
_SPACE = re.compile(r"\s|\Z")
# Fixed-width columns leave no space before a minus sign.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.)")
# The titles by which Gaussian, ORCA, Psi4, PySCF and CP2K announce something else.
_OTHER_QUANTITIES = {
    "an orbital": r"MO coefficients|Molecular orbital \d|Property: Psi_|Orbital value in real"
    r"|WAVEFUNCTION +\d",
    "a spin density": r"(?<!total )spin density|Total spin density|Spin SCF|Property: Ds\b",
    "the density of one spin": r"Property: D[ab]\b|(Alpha|Beta) (SCF )?density",
    "a potential": r"electrostatic potential|Property: ESP|HARTREE POTENTIAL",
}


@dataclass(frozen=True, eq=False)
class Cube:
    """What a cube file holds, with lengths in bohr.

    Attributes:
        title: The two comment lines.
        grid: The voxels.
        values: `(P, V)`, for V values in each voxel.
        atoms: The nuclei, possibly none.
        in_angstrom: Whether the file gave its lengths in angstrom.
    """

    title: str
    grid: UniformGrid
    values: np.ndarray
    atoms: Atoms
    in_angstrom: bool


def parse_cube(text: str) -> Cube:
    """Parse the text of a cube file.

    Raises:
        ValueError: The header is damaged, or does not match the number of values.
    """
    header = _Header(text)
    first = header.numbers("the atom count and the origin", 4, 5)
    num_atoms = header.whole(first[0], "atom count")
    per_voxel = max(1, header.whole(first[4], "number of values")) if len(first) == 5 else 1
    counts = []
    axes = []
    for _ in range(3):
        count, *step = header.numbers("a voxel count and an axis", 4)
        counts.append(header.whole(count, "voxel count"))
        axes.append(step)
    rows = [
        header.numbers("an atom: its number, charge and position", 5, 4)
        for _ in range(abs(num_atoms))
    ]
    table = np.array([[row[0], row[-4], *row[-3:]] for row in rows]).reshape(-1, 5)
    if num_atoms < 0:
        identifiers = header.numbers("the orbital ids that a negative atom count announces")
        per_voxel = max(1, header.whole(identifiers[0], "number of orbitals"))
        while len(identifiers) <= per_voxel:
            identifiers += header.numbers("more orbital ids")

    in_angstrom = min(counts) < 0
    unit = BOHR_PER_ANGSTROM if in_angstrom else 1.0
    grid = UniformGrid(unit * np.array(first[1:4]), unit * np.array(axes), tuple(map(abs, counts)))
    if min(grid.shape) < 2 or not grid.voxel_volume > 1e-4 * grid.spacing**3:
        raise ValueError(
            "The voxel counts and axes on lines 4 to 6 span no volume. Write the density on a "
            "three-dimensional grid."
        )
    values = _read_values(text, header.position, math.prod(grid.shape) * per_voxel)
    atoms = Atoms.from_charges(unit * table[:, 2:], table[:, 0], table[:, 1])
    return Cube(header.title, grid, values.reshape(-1, per_voxel), atoms, in_angstrom)


def cube_density(text: str, num_electrons: int | None, admit: Admit) -> Density:
    """Read the total electron density from the text of a cube file."""
    cube = parse_cube(text)
    # A nodeless orbital or a positive spin density can pass every test of the values.
    for quantity, pattern in _OTHER_QUANTITIES.items():
        if num_electrons is None and (found := re.search(pattern, cube.title, re.IGNORECASE)):
            raise ValueError(
                f"The title ({found[0]!r}) says that this is {quantity}, not an electron density. "
                "Give the total density; if the title is wrong, give the electron count with "
                "num_electrons (--num-electrons)."
            )
    notes = []
    if cube.in_angstrom:
        notes.append("The voxel counts are negative, so lengths were read as angstrom.")
    elif _looks_like_angstrom(cube.atoms):
        notes.append(
            "Lengths were read as bohr, which puts atoms closer than in any molecule. If they are "
            "in angstrom, make the voxel counts negative."
        )
    if cube.values.shape[1] > 1:
        notes.append(f"The first of each voxel's {cube.values.shape[1]} values was used.")
    values = cube.values[:, 0]
    atoms = cube.atoms
    if is_per_cubic_angstrom(cube.grid, values, atoms, num_electrons):
        values = values / BOHR_PER_ANGSTROM**3
        notes.append("The electron count shows that the values are per cubic angstrom.")
    # Either can be far too high: the sum on a coarse grid, the nuclear charge without cores.
    bounds = values.sum() * cube.grid.voxel_volume, (atoms.numbers - atoms.cores).sum() or np.inf
    admit(atoms, num_electrons or max(1, round(min(bounds))))
    try:
        grid, values, atoms, findings = isolate(cube.grid, values, atoms, num_electrons)
        notes += findings
        sampled = replace(Quadrature.on_grid(grid, values), notes=tuple(notes))
        return sampled.to_density(atoms, num_electrons)
    except ValueError as error:
        raise ValueError(" ".join([str(error), *notes])) from None


def _looks_like_angstrom(atoms: Atoms) -> bool:
    """No bond is shorter than 1.3 bohr, or than 2 between atoms beyond helium."""
    groups = (atoms.positions, 1.2), (atoms.positions[atoms.numbers > 2], 1.8)
    return any(KDTree(positions).query_pairs(shortest) for positions, shortest in groups)


def write_cube(
    path: str | os.PathLike[str],
    grid: UniformGrid,
    values: ArrayLike,
    nuclei: ArrayLike,
    atomic_numbers: ArrayLike,
    *,
    core_electrons: ArrayLike = 0,
    title: str = "",
) -> None:
    """Write a cube file, in bohr.

    Args:
        path: The file to write.
        grid: The voxels.
        values: One for each of `grid.points()`, `(P,)`, or in the grid's shape.
        nuclei: Positions, `(A, 3)`.
        atomic_numbers: `(A,)`.
        core_electrons: Taken off the nuclear charges, `(A,)`.
        title: The first comment line.
    """
    data = np.asarray(values, dtype=float)
    if data.shape not in (grid.shape, (math.prod(grid.shape),)):
        raise ValueError(f"A grid of shape {grid.shape} cannot hold values of shape {data.shape}.")
    if not np.isfinite(data).all():
        raise ValueError("A cube file can hold only finite values.")
    numbers = np.asarray(atomic_numbers)
    atoms = np.column_stack([numbers - np.asarray(core_electrons), np.reshape(nuclei, (-1, 3))])
    header = [
        (len(numbers), grid.origin),
        *zip(grid.shape, grid.axes, strict=True),
        *zip(numbers, atoms, strict=True),
    ]
    length = grid.shape[2]
    layout = "".join(" %12.5E" * min(6, length - i) + "\n" for i in range(0, length, 6))
    # Three-digit exponents would overflow the columns that other readers expect.
    data = np.where(np.abs(data) < 1e-99, 0.0, data)
    with archives.replace(path) as stream:
        file = codecs.getwriter("utf-8")(stream)
        file.write(f"{' '.join(title.split())}\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
        for count, row in header:
            file.write(f"{int(count):5d}" + "".join(f" {x:11.6f}" for x in row) + "\n")
        file.writelines(layout % tuple(row) for row in data.reshape(-1, length))


class _Header:
    """Reads the header line by line, so that an error can name its line."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._line = 0
        self.position = 0
        self.title = f"{self._next_line()}\n{self._next_line()}"

    def numbers(self, meaning: str, *lengths: int) -> list[float]:
        """Read the next line that is not blank, with one of `lengths` numbers if any is given."""
        while not (line := self._next_line().strip()):
            continue
        numbers = [_to_float(word) for word in _words(line)]
        if not all(abs(x) < 1e15 for x in numbers) or (lengths and len(numbers) not in lengths):
            raise ValueError(
                f"Line {self._line} of a cube file should hold {meaning}, not {line[:80]!r}. "
                "The header is damaged: write the file again."
            )
        return numbers

    def whole(self, number: float, meaning: str) -> int:
        if not number.is_integer():
            raise ValueError(
                f"The {meaning} on line {self._line} is {number}, no whole number. The header is "
                "damaged: write the file again."
            )
        return int(number)

    def _next_line(self) -> str:
        end = self._text.find("\n", self.position)
        if end < 0:
            raise ValueError("The file is truncated within its header. Write or copy it again.")
        line = self._text[self.position : end]
        self._line += 1
        self.position = end + 1
        return line


def _words(text: str) -> list[str]:
    return _TOUCHING.sub(" ", mend_exponents(text)).split()


def _to_float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan


def _blocks(text: str, start: int) -> Iterator[tuple[int, str]]:
    """Cut `text[start:]` at white space into pieces, each with its position."""
    while start < len(text):
        end = next(_SPACE.finditer(text, start + _CHARACTERS_PER_BLOCK)).end()
        yield start, text[start:end]
        start = end


def _read_values(text: str, start: int, expected: int) -> np.ndarray:
    """Read exactly `expected` numbers. Memory follows the file's size, not the header's claim."""
    parts = [np.empty(0)]
    for position, block in _blocks(text, start):
        try:
            part = np.array(block.split(), dtype=float)
        except ValueError:
            part = np.array([_to_float(word) for word in _words(block)])
        if not (np.abs(part) < 1e100).all():
            _refuse_value(block, first_line=text.count("\n", 0, position) + 1)
        parts.append(part)
    values = np.concatenate(parts)
    if len(values) != expected:
        cause = "is truncated" if len(values) < expected else "holds more than one grid"
        raise ValueError(
            f"The header claims {expected:,} values, but the file holds {len(values):,}: it "
            f"{cause}, or the voxel counts are wrong. Write or copy it again."
        )
    # `1.5E-09` cut short still reads as a number, a billion times too large.
    *others, last = (re.search(r"[\d.][EeDd]?[-+]\d\d", word) for word in text[-200:].split()[-4:])
    if not text[-1].isspace() and all(others) and not last:
        raise ValueError("The file is truncated within its last value. Write or copy it again.")
    return values


def _refuse_value(block: str, first_line: int) -> None:
    for number, line in enumerate(block.split("\n"), first_line):
        for word in _words(line):
            if not abs(_to_float(word)) < 1e100:
                raise ValueError(
                    f"Line {number} holds {word[:40]!r}, which is no usable number. The file is "
                    "damaged or truncated: write or copy it again."
                )
