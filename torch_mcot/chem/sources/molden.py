"""Molden files, as programs really write them."""

import re
from dataclasses import dataclass, replace

import numpy as np
from pyscf.data.nist import BOHR

from torch_mcot.chem.density.electrons import Admit, Atoms
from torch_mcot.chem.sources.aim import G_FUNCTIONS
from torch_mcot.chem.sources.gaussians import GaussianDensity
from torch_mcot.chem.sources.molden_dialects import normalise
from torch_mcot.chem.sources.orbital_files import (
    FileShell,
    cartesian_powers,
    damaged,
    gaussian_order,
    identify,
    read_numbers,
)

_SECTION = re.compile(r"(?m)^[ \t]*\[([^\]\n]*)\]")
_LABELS = re.compile(r"(?m)((?:^[ \t]*[A-Za-z]+[ \t]*=.*\n\s*?)+)(?=^[ \t]*\d|\Z)")
_MOMENTA = {letter: [n] for n, letter in enumerate("spdfghik")} | {"sp": [0, 1], "l": [0, 1]}

_Sections = dict[str, list[str]]


@dataclass(frozen=True)
class _Orbital:
    """An orbital of the `section`th `[MO]` section, with its coefficients still as text."""

    section: int
    beta: bool
    occupation: float
    text: str


def read_molden(text: str, num_electrons: int | None, admit: Admit) -> GaussianDensity:
    """Read the density from the text of a Molden file."""
    sections: _Sections = {}
    parts = _SECTION.split(text)
    names = [" ".join(name.lower().split()) for name in parts[1::2]]
    for name, content in zip(names, parts[2::2], strict=True):
        sections.setdefault(name, []).append(content)
    if "sto" in sections:
        raise ValueError("Slater-type orbitals are not supported. Give the density as a cube file.")
    if "mo" not in sections and sections.keys() & {"freq", "geometries"}:
        raise ValueError(
            "This Molden file holds vibrations or geometries, but no orbitals. Write one with an "
            "[MO] section."
        )
    numbers, positions, elements, charges = _atoms(sections)
    orbitals = _orbitals(sections)
    occupations = np.array([orbital.occupation for orbital in orbitals])
    # Several sets of orbitals count the electrons several times.
    estimate = min(occupations.sum(), charges.sum()) if orbitals[-1].section else occupations.sum()
    admit(Atoms.from_charges(positions, elements, charges), round(estimate))

    shells = _shells(_only(sections, "gto"), numbers)
    shells, coefficients = _coefficients(orbitals, shells, sections)
    reading = normalise(positions, shells, coefficients, occupations)
    if reading is None:
        raise ValueError(
            "The orbitals are not normalised in any known program's convention, so the file may "
            "be truncated or edited. Write it again, or give a wfn, wfx or fchk file."
        )
    notes = list(reading.repairs)
    occupations = _last_set(orbitals, occupations, reading.overlaps, notes)

    count = float(occupations.sum())
    one_spin = len({(o.section, o.beta) for o in orbitals}) == 1 and occupations.max() < 1.001
    # CFOUR, which repeats the first line before [GTO], lists one spin of a closed shell.
    from_cfour = names[1:4] == ["atoms", "molden format", "gto"]
    if one_spin and round(2 * count) == (num_electrons or from_cfour * charges.sum()):
        occupations = 2 * occupations
        notes.append("The file lists the orbitals of one spin; the other was given the same.")
    elif num_electrons is None and round(count) != _molpro_count(sections):
        spins = len({orbital.beta for orbital in orbitals})
        ends_occupied = occupations[-1] > 0.5 and len(orbitals) < spins * len(coefficients)
        _check_complete(count, charges.sum(), one_spin and count > 1.5, ends_occupied)
    if "pyscf" in parts[2].lower() and np.abs(occupations - occupations.round()).max() > 1e-4:
        notes.append(
            "The orbitals were taken as natural. PySCF's from_mcscf writes such orbitals only "
            "with cas_natorb=True; without it the file lacks part of the density."
        )
    matrix = (reading.orbitals * occupations) @ reading.orbitals.T
    return GaussianDensity(reading.basis, matrix, elements, charges, None, tuple(notes))


def _only(sections: _Sections, name: str) -> str:
    """The content of a section, which Molpro repeats for each set of orbitals."""
    if name not in sections:
        raise damaged(f"the section [{name.upper()}] is missing")
    first, *others = sections[name]
    if any(other.split() != first.split() for other in others):
        raise ValueError(
            f"The [{name.upper()}] sections differ, so the file holds several calculations or is "
            "truncated. Write the one that you mean to a file of its own."
        )
    return first


def _rows(content: str) -> list[list[str]]:
    return [line.split() for line in content.split("\n") if line.strip()]


def _atoms(sections: _Sections) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
    """Return the centres' numbers in the file, their positions, elements and nuclear charges."""
    unit, _, content = _only(sections, "atoms").partition("\n")
    rows = _rows(content)
    if not rows:
        raise damaged("the section [Atoms] is empty")
    if not re.search(r"(?i)ang|a\.?u|bohr", unit):
        raise ValueError("The section [Atoms] names no unit. Write AU or Angs after its heading.")
    table = np.array([read_numbers(" ".join(row[1:]), f"atom {row[0][:20]!r}", 5) for row in rows])
    positions = table[:, 2:] / (BOHR if "ang" in unit.lower() else 1.0)
    numbers = table[:, 0].astype(int).tolist()
    if len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(rows) + 1))
    identities = [identify(row[0], charge) for row, charge in zip(rows, table[:, 1], strict=True)]
    elements, charges = np.array(identities).T

    # Each of these lines names an atom or an element, and ends in a number of electrons.
    for name in sections.keys() & {"core", "pseudo", "nval"}:
        for row in _rows(_only(sections, name).replace(":", " ")):
            key = row[-2:][0]
            value = read_numbers(row[-1], f"[{name.title()}]")[0]
            chosen = (
                np.equal(numbers, int(key)) if key.isdecimal() else elements == identify(key, 0)[0]
            )
            charges = np.where(
                chosen & (charges > 0), elements - value if name == "core" else value, charges
            )
    return numbers, positions, elements.astype(int), charges


def _shells(content: str, numbers: list[int]) -> list[FileShell]:
    """Read the shells in the file's order, which need not be that of the atoms, as Cartesian."""
    shells: list[FileShell] = []
    centre = -1
    rows = iter(_rows(content.partition("\n")[2]))
    for row in rows:
        kind = row[0].lower()
        if kind.isdecimal() and int(kind) in numbers:
            centre = numbers.index(int(kind))
            continue
        if not (kind in _MOMENTA and centre >= 0 and row[1:] and row[1].isdecimal()):
            raise damaged(f"{' '.join(row)[:40]!r} in [GTO] opens neither an atom nor a shell")
        length = int(row[1])
        width = 1 + len(_MOMENTA[kind])
        lines = [" ".join(line[:width]) for _, line in zip(range(length), rows, strict=False)]
        table = read_numbers(" ".join(lines), f"shell {len(shells) + 1}", length * width)
        exponents, *columns = table.reshape(length, width).T
        for n, column in zip(_MOMENTA[kind], columns, strict=True):
            powers = cartesian_powers(n, G_FUNCTIONS) if n == 4 else gaussian_order(n)
            shells.append(FileShell(centre, n, exponents, column, powers))
    return shells


def _orbitals(sections: _Sections) -> list[_Orbital]:
    orbitals: list[_Orbital] = []
    for section, content in enumerate(sections.get("mo", [])):
        parts = _LABELS.split(content)
        for labels, text in zip(parts[1::2], parts[2::2], strict=True):
            found = re.search(r"(?i)occup\w*[ \t]*=(.*)", labels)
            if not (found and text.strip()):
                raise damaged(f"orbital {len(orbitals) + 1} lacks its occupation or coefficients")
            occupation = read_numbers(found[1], "an occupation", 1)[0]
            beta = bool(re.search(r"(?i)spin\s*=\s*b", labels))
            orbitals.append(_Orbital(section, beta, occupation, text))
    if not orbitals:
        raise damaged("it has no orbitals")
    if not any(orbital.occupation for orbital in orbitals):
        raise ValueError("All orbitals are empty. Write the file with their occupations.")
    return orbitals


def _coefficients(
    orbitals: list[_Orbital], shells: list[FileShell], sections: _Sections
) -> tuple[list[FileShell], np.ndarray]:
    """Return the shells, as solid harmonics where they are, and the orbitals in them, `(n, m)`."""
    tables = [read_numbers(o.text, f"orbital {i}") for i, o in enumerate(orbitals, 1)]
    lengths = [len(table) / 2 for table in tables]
    if any(n % 1 or table[::2].min() < 1 for n, table in zip(lengths, tables, strict=True)):
        raise damaged("a coefficient lacks its index")
    highest = max(table[::2].max() for table in tables)
    # Zeros may be left out, but not in the last orbital alone.
    if (
        len(lengths) > 1
        and lengths[-1] < highest == min(lengths[:-1])
        and tables[-1][-2] == lengths[-1]
    ):
        raise damaged("it ends within its last orbital")

    flags = "".join(name for name in sections if re.fullmatch(r"(\d+[dfgh] ?)+", name))
    flagged = {2: "5d" in flags, 3: "7f" in flags or ("5d" in flags and "10f" not in flags)}
    declared = [flagged.get(s.momentum, s.momentum > 4 or "9g" in flags) for s in shells]
    # Programs also leave the flags out, or set them and write Cartesian functions.
    layouts = [
        [
            replace(shell, powers=None) if pure and shell.momentum > 1 else shell
            for shell, pure in zip(shells, choice, strict=True)
        ]
        for choice in (declared, [True] * len(shells), [s.momentum > 4 for s in shells])
    ]
    sizes = [sum(shell.size for shell in layout) for layout in layouts]
    choice = sizes.index(highest) if highest in sizes and highest == min(lengths) else 0
    if highest > sizes[choice]:
        raise damaged(f"an orbital has coefficient {highest:.0f} of {sizes[0]} basis functions")
    coefficients = np.zeros((sizes[choice], len(orbitals)))
    for column, table in zip(coefficients.T, tables, strict=True):
        column[table[::2].astype(int) - 1] = table[1::2]
    return layouts[choice], coefficients


def _last_set(
    orbitals: list[_Orbital], occupations: np.ndarray, overlaps: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Keep the occupations `(m,)` of the last set, if the sections describe the electrons twice.

    Sections belong together, whatever their spin labels, while no orbital exceeds two electrons.
    """
    if not orbitals[-1].section:
        return occupations
    sections = np.array([orbital.section for orbital in orbitals])
    sets = [np.zeros_like(occupations)]
    for section in np.unique(sections):
        added = np.where(sections == section, occupations, 0)
        roots = np.sqrt(np.maximum(sets[-1] + added, 0))
        if sets[-1].any() and np.linalg.eigvalsh(roots[:, None] * overlaps * roots)[-1] > 2.2:
            sets.append(added)
        else:
            sets[-1] += added
    counts = [round(part.sum()) for part in sets]
    if len(set(counts)) > 1:
        raise ValueError(
            f"The file holds {len(sets)} sets of orbitals, with {counts} electrons. Write the one "
            "that you mean to a file of its own."
        )
    if len(sets) > 1:
        notes.append(f"The file holds {len(sets)} sets of orbitals; the last was used.")
    return sets[-1]


def _molpro_count(sections: _Sections) -> float | None:
    found = re.search(r"(?m)^_NELEC=(.+)", sections.get("molpro variables", [""])[-1])
    return read_numbers(found[1], "_NELEC", 1)[0] if found else None


def _check_complete(count: float, nuclear: float, one_spin: bool, ends_occupied: bool) -> None:
    """Refuse a file that may look like a cation only because some of its orbitals are gone."""
    missing = round(nuclear - count)
    found = f"The orbitals hold {count:g} electrons, {missing} fewer than the nuclear charge"
    if missing > 0 and one_spin:
        raise ValueError(
            f"{found}, all of one spin: the file is truncated, or lists only that spin. Write it "
            f"with both, or set num_electrons (--num-electrons): {2 * count:.0f} for a closed "
            f"shell, {count:.0f} for parallel spins."
        )
    if missing > 0 and ends_occupied:
        raise ValueError(
            f"{found}. For a cation or a pseudopotential, give the count with num_electrons "
            "(--num-electrons). Otherwise the file is truncated: write or copy it again."
        )
