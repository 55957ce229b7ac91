"""Molden, fchk, wfn and wfx files, parsed by qc-iodata."""

import re
import tempfile
import warnings
from pathlib import Path

import iodata
import numpy as np
from iodata.utils import LoadError, LoadWarning
from pyscf import gto
from scipy import linalg, special

from torch_mcot.chem.sources.gaussians import GaussianDensity, Shell, build_basis


def read_orbitals(text: str, file_format: str, num_electrons: int | None) -> GaussianDensity:
    """Read the density from the text of a file in one of qc-iodata's formats."""
    if file_format == "molden":
        text = _tidy_molden(text)
    elif file_format == "wfx":
        # qc-iodata takes a blank line between sections for a tag.
        text = "".join(filter(str.strip, text.splitlines(keepends=True)))
    data, notes = _parse(text, file_format)
    shells, blocks = [], []
    for shell in data.obasis.shells:
        for momentum, kind, row in zip(shell.angmoms, shell.kinds, shell.coeffs.T, strict=True):
            radial = row * gto.gto_norm(momentum, shell.exponents)
            shells.append(Shell(shell.icenter, momentum, shell.exponents, radial[None]))
            blocks.append(_to_cartesian(momentum, kind, data.obasis.conventions[momentum, kind]))
    basis = build_basis(data.atcoords, shells, cartesian=True)

    matrix = data.one_rdms.get("post_scf_ao")
    if matrix is None:
        matrix = (data.mo.coeffs * data.mo.occs) @ data.mo.coeffs.T
    else:
        notes.append("The file's correlated density was used, not its SCF density.")
    expansion = linalg.block_diag(*blocks)

    # Only these two formats state their count; the others can lose whole orbitals unnoticed.
    stated = round(data.mo.nelec) if file_format in ("fchk", "wfx") else None
    if file_format == "molden" and num_electrons is None:
        _check_complete(data)
    return GaussianDensity(
        basis, expansion @ matrix @ expansion.T, data.atnums, data.atcorenums, stated, tuple(notes)
    )


def _parse(text: str, file_format: str) -> tuple[iodata.IOData, list[str]]:
    """Return the file's content, and qc-iodata's reports of the repairs that it made."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # qc-iodata opens files by name, in the locale's encoding.
        copy = Path(folder, file_format)
        copy.write_text(text, encoding="ascii", errors="replace")
        try:
            data = iodata.load_one(str(copy), fmt=file_format)
        except LoadError as error:
            reason = error.args[0].split(". ")[0].rstrip(".")
            raise ValueError(
                f"This {file_format} file is truncated or damaged near line {error.lineno} "
                f"({reason}). Write or copy it again."
            ) from error
    repairs = [w.message for w in caught if isinstance(w.message, LoadWarning)]
    return data, [str(repair).removesuffix(f" ({copy})") for repair in repairs]


def _tidy_molden(text: str) -> str:
    """Mend what the format allows but qc-iodata misreads.

    It takes a blank line for the end of the orbitals, and needs the zero coefficients that some
    programs leave out.
    """
    text = re.sub(r"(?is)\A.*?\[molden format\]", "[Molden Format]", text, count=1)
    found = re.search(r"(?im)^ *\[mo\].*\n((?:(?! *\[).*\n?)*)", text)
    if not found:
        return text
    orbitals: list[tuple[list[str], dict[int, str]]] = []
    for line in filter(str.strip, found[1].split("\n")):
        if not orbitals or ("=" in line and orbitals[-1][1]):
            orbitals.append(([], {}))
        if "=" in line:
            orbitals[-1][0].append(line)
        elif entry := re.fullmatch(r"\s*(\d{1,5})\s+(\S+)\s*", line):
            orbitals[-1][1][int(entry[1])] = entry[2].upper().replace("D", "E")
        else:
            return text
    size = max((max(entries, default=0) for _, entries in orbitals), default=0)
    lengths = [len(entries) for _, entries in orbitals]
    if len(lengths) > 1 and lengths[-1] < size == min(lengths[:-1]):
        raise ValueError("The file is truncated within its last orbital. Write or copy it again.")
    lines = []
    for labels, entries in orbitals:
        lines += [*labels, *(f"{i} {entries.get(i, 0)}" for i in range(1, size + 1))]
    return "\n".join([text[: found.start(1) - 1], *lines, text[found.end(1) :]])


def _check_complete(data: iodata.IOData) -> None:
    """Refuse a Molden file that looks like a cation only because its last orbitals are gone."""
    orbitals = data.mo
    missing = round(data.atcorenums.sum() - orbitals.nelec)
    one_spin = orbitals.kind == "restricted" and orbitals.occs.max() <= 1 < orbitals.nelec
    ends_occupied = orbitals.occs[-1] > 0.5 and orbitals.norb < data.obasis.nbasis * (
        1 if orbitals.kind == "restricted" else 2
    )
    if missing > 0 and (one_spin or ends_occupied):
        raise ValueError(
            f"The orbitals hold {orbitals.nelec:g} electrons, {missing} fewer than the nuclear "
            "charge, and the file may be truncated. Write or copy it again; for a cation or a "
            "pseudopotential, give the count with num_electrons (--num-electrons)."
        )


def _to_cartesian(momentum: int, kind: str, names: list[str]) -> np.ndarray:
    """Expand a shell's functions, named as in qc-iodata, in PySCF's Cartesian ones: `(c, n)`."""
    powers = [
        (x, y, momentum - x - y)
        for x in range(momentum, -1, -1)
        for y in range(momentum - x, -1, -1)
    ]
    block = np.zeros((len(powers), len(names)))
    for column, signed in zip(block.T, names, strict=True):
        name = signed.lstrip("-")
        if kind == "p":
            order = int(name[1:]) if name[0] == "c" else -int(name[1:])
            column[:] = gto.cart2sph(momentum)[:, momentum + order]
        else:
            power = (name.count("x"), name.count("y"), name.count("z"))
            # PySCF includes the angular norm in its s and p functions only.
            on_sphere = 2 * special.gamma(np.add(power, 0.5)).prod() / special.gamma(momentum + 1.5)
            column[powers.index(power)] = on_sphere**-0.5 if momentum > 1 else 1.0
        if signed != name:
            column *= -1
    return block
