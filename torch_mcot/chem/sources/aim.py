"""wfn and wfx files, which expand the orbitals in bare Cartesian primitives."""

import re
from dataclasses import replace

import numpy as np
from pyscf import gto

from torch_mcot.chem.density.electrons import Admit, Atoms
from torch_mcot.chem.sources.gaussians import HIGHEST_MOMENTUM, PERIODIC, GaussianDensity
from torch_mcot.chem.sources.orbital_files import (
    FileShell,
    angular_norm,
    cartesian_powers,
    damaged,
    gaussian_order,
    identify,
    lay_out,
    read_numbers,
)

G_FUNCTIONS = "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"
_ORDERS = {3: "xxx yyy zzz xxy xxz yyz xyy xzz yzz xyz", 4: G_FUNCTIONS}
# The powers of x, y and z of primitive types 1, 2, ...
_TYPES = [
    powers
    for n in range(HIGHEST_MOMENTUM + 1)
    for powers in (cartesian_powers(n, _ORDERS[n]) if n in _ORDERS else gaussian_order(n))
]


def read_wfn(text: str, admit: Admit) -> GaussianDensity:
    """Read the density from the text of a wfn file."""
    header = re.search(r"(\d+) +MOL ORBITALS +(\d+) +PRIMITIVES +(\d+) +NUCLEI", text)
    if not header:
        raise damaged("the line that counts the orbitals, primitives and nuclei is missing")
    num_orbitals, size, num_nuclei = map(int, header.groups())
    body, end, _ = text[header.end() :].partition("END DATA")
    head, *orbitals = re.split(r"(?m)^ *MO.*OCC NO *= *(\S+).*$", body)
    if not orbitals and "CANMO" in body:
        raise ValueError("The orbitals have no occupations. Write the file with them (mo_occ).")
    rows = re.findall(r"(?m)^(.*)\(CENTRE[ \d*]+\)(.*?) *CHARGE *= *(\S+)", head)
    if (len(rows), len(orbitals)) != (num_nuclei, 2 * num_orbitals) or not (rows and orbitals):
        raise damaged(
            f"it has {len(rows)} of {num_nuclei} nuclei and {len(orbitals) // 2} of "
            f"{num_orbitals} orbitals"
        )
    if not (end or text[-1].isspace()):
        raise damaged("it ends within its last orbital")

    positions = np.array([_columns([row[1]], 12, "a nucleus's position", 3) for row in rows])
    column = read_numbers(" ".join(row[2] for row in rows), "the nuclear charges", len(rows))
    elements, charges = np.array([identify(r[0], q) for r, q in zip(rows, column, strict=True)]).T
    occupations = read_numbers(" ".join(orbitals[::2]), "the occupations", num_orbitals)
    admit(Atoms.from_charges(positions, elements, charges), round(occupations.sum()))

    primitives = [
        _columns(re.findall(rf"(?m)^ *{name}(.*\S)", head), width, name, size)
        for name, width in (("CENTRE ASSIGNMENTS", 3), ("TYPE ASSIGNMENTS", 3), ("EXPONENTS", 14))
    ]
    return _assemble(positions, elements, charges, primitives, occupations, orbitals[1::2])


def read_wfx(text: str, admit: Admit) -> GaussianDensity:
    """Read the density from the text of a wfx file. Text outside the known sections is skipped."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    column = _numbers(text, "Nuclear Charges")
    positions = _numbers(text, "Nuclear Cartesian Coordinates", 3 * len(column)).reshape(-1, 3)
    if _section(text, "Atomic Numbers") is not None:
        elements = _numbers(text, "Atomic Numbers", len(column))
        charges = column
    else:
        names = (_section(text, "Nuclear Names") or "").split()
        if not 0 < len(names) == len(column):
            raise damaged("the section <Atomic Numbers> is missing")
        elements, charges = np.array(list(map(identify, names, column))).T
    if (_section(text, "Number of Translation Vectors") or "0").strip() != "0":
        raise ValueError(PERIODIC)
    occupations = _numbers(text, "Molecular Orbital Occupation Numbers")
    count = round(occupations.sum())
    admit(Atoms.from_charges(positions, elements, charges), count)

    centres = _numbers(text, "Primitive Centers")
    others = [_numbers(text, f"Primitive {name}", len(centres)) for name in ("Types", "Exponents")]
    coefficients = _section(text, "Molecular Orbital Primitive Coefficients") or ""
    # The responses to a magnetic field, if any, follow the orbitals.
    orbitals = re.split(r"(?i)<MO Number>[^<]*</MO Number>", coefficients)[1 : len(occupations) + 1]
    if not 0 < len(orbitals) == len(occupations):
        raise damaged(f"it has the coefficients of {len(orbitals)} of {len(occupations)} orbitals")
    density = _assemble(positions, elements, charges, [centres, *others], occupations, orbitals)
    return replace(density, num_electrons=count)


def _section(text: str, name: str) -> str | None:
    tag = r"\s*".join(["", *name.split(), ">"])
    opening = re.search(f"<{tag}", text, re.IGNORECASE)
    if not opening:
        return None
    closing = re.compile(f"</{tag}", re.IGNORECASE).search(text, opening.end())
    if not closing:
        raise damaged(f"the section <{name}> does not end")
    return text[opening.end() : closing.start()]


def _numbers(text: str, name: str, expected: int | None = None) -> np.ndarray:
    content = _section(text, name)
    if content is None:
        raise damaged(f"the section <{name}> is missing")
    return read_numbers(content, f"<{name}>", expected)


def _columns(lines: list[str], width: int, what: str, expected: int) -> np.ndarray:
    """Read numbers that spaces separate, or else that fill right-aligned columns and touch."""
    try:
        return read_numbers(" ".join(lines), what, expected)
    except ValueError:
        cells = [
            line[max(0, end - width) : end]
            for line in lines
            for end in range(len(line), 0, -width)[::-1]
        ]
        return read_numbers(" ".join(cells), what, expected)


def _assemble(
    positions: np.ndarray,
    elements: np.ndarray,
    charges: np.ndarray,
    primitives: list[np.ndarray],
    occupations: np.ndarray,
    orbitals: list[str],
) -> GaussianDensity:
    """Gather the `primitives` (centres, types, exponents), in any order, into whole shells."""
    centres, types, exponents = primitives
    if not (np.isin(types - 1, range(len(_TYPES))).all() and len(types)):
        raise damaged(f"the primitive types are not all between 1 and {len(_TYPES)}")
    shells = []
    rows = []
    size = 0
    starts: dict[tuple[int, int, float], int] = {}
    powers = [_TYPES[int(kind) - 1] for kind in types]
    for centre, power, exponent in zip(centres, powers, exponents, strict=True):
        key = (int(centre) - 1, sum(power), exponent)
        order = cartesian_powers(sum(power))
        if key not in starts:
            starts[key] = size
            size = size + len(order)
            shells.append(FileShell(key[0], key[1], np.array([exponent]), np.ones(1), order))
        rows.append(starts[key] + order.index(power))
    basis, expansion = lay_out(positions, shells)

    norms = [
        angular_norm(p) / gto.gto_norm(sum(p), a) for p, a in zip(powers, exponents, strict=True)
    ]
    listed = [read_numbers(o, f"orbital {i}", len(rows)) for i, o in enumerate(orbitals, 1)]
    coefficients = np.zeros((size, len(orbitals)))
    np.add.at(coefficients, rows, (np.array(listed) * norms).T)
    coefficients = expansion @ coefficients
    matrix = (coefficients * occupations) @ coefficients.T
    trace = np.vdot(matrix, basis.intor("int1e_ovlp"))
    if not abs(trace - occupations.sum()) < 0.05:
        raise ValueError(
            f"The orbitals are not normalised: they hold {trace:.6g} electrons, and their "
            f"occupations sum to {occupations.sum():.6g}. Write the file again, or give a Molden "
            "or fchk file."
        )
    return GaussianDensity(basis, matrix, elements.astype(int), charges, None)
