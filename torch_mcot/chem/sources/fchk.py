"""Gaussian's formatted checkpoints, which Psi4, Q-Chem and others also write."""

import re
from collections.abc import Iterator

import numpy as np

from torch_mcot.chem.density.electrons import Admit, Atoms
from torch_mcot.chem.sources.gaussians import PERIODIC, GaussianDensity
from torch_mcot.chem.sources.orbital_files import (
    FileShell,
    damaged,
    gaussian_order,
    lay_out,
    read_numbers,
)

_HEADING = re.compile(r"(?m)^([A-Za-z].*?)[ \t]+([IRCLH])[ \t]+(?:N=[ \t]*(\d+)|(\S+))[ \t]*$")
_CORRELATED_METHOD = re.compile(r"MP[2-5]|CC|CI|BD|TD|PLYP|DSD", re.IGNORECASE)
_SCF = "total scf density"


class _Fields:
    """The file's named fields, each converted only when it is asked for."""

    def __init__(self, text: str) -> None:
        headings = list(_HEADING.finditer(text))
        ends = [heading.start() for heading in headings[1:]] + [len(text)]
        self._text = text
        self._places = {h[1].lower(): (h, end) for h, end in zip(headings, ends, strict=False)}
        self.labels = {name: heading[1] for name, (heading, _) in self._places.items()}
        # A file cut short may have lost its correlated density.
        last = headings[-1] if headings else None
        if last and last[2] in "IR" and len(text[last.end() :].split()) < int(last[3] or 0):
            raise damaged(f"it ends within {last[1]!r}")

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._places

    def array(self, name: str, expected: int | None = None) -> np.ndarray:
        if name not in self:
            raise damaged(f"the field {name!r} is missing")
        heading, end = self._places[name.lower()]
        if heading[4]:
            return read_numbers(heading[4], repr(name), expected or 1)
        # A line that starts with a letter opens a field, even one of no known type.
        content = re.split(r"\n[A-Za-z]", self._text[heading.end() : end], maxsplit=1)[0]
        return read_numbers(content, repr(name), expected or int(heading[3]))

    def count(self, name: str) -> int:
        return int(self.array(name, 1)[0])


def read_fchk(text: str, admit: Admit) -> GaussianDensity:
    """Read the correlated density if it is stored, else the SCF density, else the orbitals."""
    fields = _Fields(text)
    elements = fields.array("Atomic numbers")
    positions = fields.array("Current cartesian coordinates", 3 * len(elements)).reshape(-1, 3)
    charges = elements
    if "Nuclear charges" in fields:
        charges = fields.array("Nuclear charges", len(elements))
    if "Number of translation vectors" in fields and fields.count("Number of translation vectors"):
        raise ValueError(PERIODIC)
    spins = [fields.count(f"Number of {spin} electrons") for spin in ("alpha", "beta")]
    count = sum(spins)
    admit(Atoms.from_charges(positions, elements, charges), count)

    stored = _stored_densities(fields)
    if "Shell types" not in fields or not (stored or "Alpha MO coefficients" in fields):
        raise ValueError(
            "This fchk file holds no basis set with orbitals or a density. Write it, in full, "
            "from the checkpoint of a finished electronic-structure calculation."
        )
    basis, expansion = lay_out(positions, list(_shells(fields)))
    overlap = expansion.T @ basis.intor("int1e_ovlp") @ expansion
    # The second line gives the job type, the method from column 11 and the basis from 41 or 71.
    method = re.split(r"\s{2,}", [*text.split("\n", 2), ""][1][10:70].strip())[0]

    notes = []
    for name in stored:
        label = fields.labels[name]
        matrix = _unpack(fields.array(name), len(overlap))
        trace = float(np.vdot(matrix, overlap))
        if abs(trace - count) < 0.01:
            break
        # Gaussian 03 stores one spin of an ROHF density as the total.
        notes.append(f"The file's {label!r} holds {trace:.4g} electrons, not {count}: not used.")
    else:
        name = _SCF
        matrix = _from_orbitals(fields, spins, len(overlap), method)
    if name != _SCF:
        notes.append(f"The file's correlated density ({label!r}) was used, not its SCF density.")
    elif _CORRELATED_METHOD.search(method.split(" ")[0]) or " TD" in method:
        notes.append(
            f"The method is {method}, but the file gives only the SCF density, which was used. "
            "Gaussian stores the method's own with Density=Current."
        )
    matrix = expansion @ matrix @ expansion.T
    return GaussianDensity(basis, matrix, elements.astype(int), charges, count, tuple(notes))


def _stored_densities(fields: _Fields) -> list[str]:
    """The names of the total densities, best first. `Rho(1)` marks an unrelaxed one."""
    names = [name for name in fields.labels if re.fullmatch("total .+ density", name)]
    marks = ("scf", "rho(1)", "2nd order", "mp2", "mp3", "mp4", " ci ")
    return sorted(names, key=lambda name: [mark in name for mark in marks])


def _shells(fields: _Fields) -> Iterator[FileShell]:
    kinds = fields.array("Shell types").astype(int)
    centres = fields.array("Shell to atom map", len(kinds)).astype(int) - 1
    lengths = fields.array("Number of primitives per shell", len(kinds)).astype(int)
    exponents = fields.array("Primitive exponents", int(lengths.sum()))
    first = second = fields.array("Contraction coefficients", len(exponents))
    if -1 in kinds:
        second = fields.array("P(S=P) Contraction coefficients", len(exponents))
    for kind, centre, end, length in zip(kinds, centres, lengths.cumsum(), lengths, strict=True):
        part = slice(end - length, end)
        # Type -1 is an s and a p shell; the types below it are solid harmonics.
        for momentum, row in [(0, first), (1, second)] if kind == -1 else [(abs(kind), first)]:
            powers = gaussian_order(momentum)
            yield FileShell(
                centre, momentum, exponents[part], row[part], None if kind < -1 else powers
            )


def _unpack(triangle: np.ndarray, size: int) -> np.ndarray:
    if len(triangle) != size * (size + 1) // 2:
        raise ValueError(
            f"A density of {len(triangle):,} numbers does not fit {size} real basis functions. "
            "Give a restricted or unrestricted calculation, not a complex or generalised one."
        )
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = triangle
    return lower + np.tril(lower, -1).T


def _from_orbitals(fields: _Fields, spins: list[int], size: int, method: str) -> np.ndarray:
    """Fill the lowest orbitals, as the format has no occupations."""
    if "CAS" in method.upper():
        raise ValueError(
            f"This {method} file stores no usable density, and its orbitals have no occupations. "
            "Give the natural orbitals in a Molden or wfx file."
        )
    matrix = np.zeros((size, size))
    beta = "Beta" if "Beta MO coefficients" in fields or "Beta Orbital Energies" in fields else None
    for spin, count in zip(("Alpha", beta or "Alpha"), spins, strict=True):
        orbitals = fields.array(f"{spin} MO coefficients")
        if len(orbitals) % size or not 0 <= count * size <= len(orbitals):
            raise damaged(f"the {spin.lower()} orbitals do not fit {size} basis functions")
        occupied = orbitals.reshape(-1, size)[:count]
        matrix += occupied.T @ occupied
    return matrix
