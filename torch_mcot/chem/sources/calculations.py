"""The density matrix of each kind of PySCF calculation, in atomic orbitals."""

import copy
from typing import Any

import numpy as np
from pyscf import fci, mcscf, scf

_OWN_MATRIX = "a density_matrix in the atomic-orbital basis"


def calculated_density(source: Any) -> tuple[Any, int, list[str]]:
    """Return the density matrix of one or both spins, the electron count and notes."""
    notes: list[str] = []
    # Asking for a density can store amplitudes on the object, which is the user's.
    source = copy.copy(source) if hasattr(source, "e_corr") else source
    if isinstance(source, scf.hf.SCF):
        _check_run(
            "mean-field", source, source.mo_coeff is not None and source.mo_occ is not None, notes
        )
        matrix = source.make_rdm1()
        count = _occupied(source)
    elif isinstance(source, mcscf.casci.CASBase):
        matrix, count = _active_space(source, notes)
    elif isinstance(source, fci.direct_spin1.FCIBase):
        matrix, count = _full_ci(source, notes)
    elif hasattr(source, "e_corr") and hasattr(source, "make_rdm1"):
        matrix = _single_reference(source, notes)
        count = _occupied(source._scf)
    else:
        raise ValueError(
            f"A {type(source).__name__} object needs {_OWN_MATRIX}. Pass one, or pass a "
            "mean-field, MP2, CCSD, CISD, CASCI, CASSCF or FCI object that has been run."
        )
    return matrix, count, notes


def _occupied(mean_field: scf.hf.SCF) -> int:
    """The electrons in the orbitals, which for an ionised state are not the molecule's."""
    return round(float(np.sum(np.hstack(mean_field.mo_occ))))


def _check_run(name: str, source: Any, has_result: bool, notes: list[str]) -> None:
    if not has_result:
        raise ValueError(f"The {name} calculation has not been run. Call its run() first.")
    if not np.all(getattr(source, "converged", True)):
        notes.append(f"The {name} calculation did not converge; its last density was used.")


def _first_root(vectors: Any, notes: list[str]) -> Any:
    if not isinstance(vectors, list | tuple):
        return vectors
    if len(vectors) > 1:
        notes.append(
            f"The first of the calculation's {len(vectors)} roots was used. For another, give "
            f"{_OWN_MATRIX}."
        )
    return vectors[0]


def _active_space(source: Any, notes: list[str]) -> tuple[np.ndarray, int]:
    optimised = isinstance(source, mcscf.mc1step.CASSCF | mcscf.umc1step.UCASSCF)
    _check_run("CASSCF" if optimised else "CASCI", source, source.ci is not None, notes)
    if not (optimised or source._scf.converged) and source.mo_coeff is source._scf.mo_coeff:
        notes.append("The mean-field calculation that gave the orbitals did not converge.")
    if isinstance(source.fcisolver, mcscf.addons.StateAverageFCISolver):
        vector = source.ci
        weights = ", ".join(f"{w:.3g}" for w in source.fcisolver.weights)
        notes.append(
            f"The density is the average of the states, with weights {weights}. For one state, "
            f"give {_OWN_MATRIX}."
        )
    else:
        vector = _first_root(source.ci, notes)
    count = np.broadcast_to(source.ncore, 2).sum() + np.sum(source.nelecas)
    return source.make_rdm1(ci=vector), int(count)


def _single_reference(source: Any, notes: list[str]) -> Any:
    """The unrelaxed density of MP2, coupled-cluster theory or CISD."""
    name = type(source).__name__
    _check_run(name, source, source.e_corr is not None, notes)
    if not source._scf.converged:
        notes.append("The mean-field calculation that gave the orbitals did not converge.")
    if hasattr(source, "ci"):
        return source.make_rdm1(_first_root(source.ci, notes), ao_repr=True)
    try:
        if getattr(source, "t2", ...) is None:
            source.kernel(with_t2=True)
        if getattr(source, "l2", ...) is None:
            source.solve_lambda()
        matrix = source.make_rdm1(ao_repr=True)
    except NotImplementedError:
        raise ValueError(
            f"PySCF computes no density for {name}. Use another method, or give {_OWN_MATRIX}."
        ) from None
    if not getattr(source, "converged_lambda", True):
        notes.append(f"The lambda equations, which give the {name} density, did not converge.")
    return matrix


def _full_ci(source: Any, notes: list[str]) -> tuple[np.ndarray, int]:
    """An FCI solver forgets its orbitals, so they are made again and tested by the energy.

    If they were others than Hartree-Fock's, the state is found again: it does not depend on them.
    """
    _check_run("FCI", source, source.ci is not None, notes)
    vector = _first_root(source.ci, notes)
    energy = np.ravel(source.e_tot)[0]
    unknown = ValueError(
        "An FCI object does not keep its orbitals, and this one's energy is not that of its "
        f"molecule in Hartree-Fock orbitals. Give {_OWN_MATRIX}: C @ make_rdm1(...) @ C.T."
    )
    size = source.norb
    electrons = source.nelec
    if np.ndim(electrons) == 0 or size > source.mol.nao or np.iscomplexobj(vector):
        raise unknown
    unrestricted = isinstance(source, fci.direct_uhf.FCISolver)
    field = (scf.UHF if unrestricted else scf.RHF)(source.mol).run(verbose=0, chkfile=None)
    space = (mcscf.UCASCI if unrestricted else mcscf.CASCI)(field, size, electrons)
    space.verbose = 0
    space.ncore = (0, 0) if unrestricted else 0
    space.fcisolver = (fci.direct_uhf if unrestricted else fci.direct_spin1).FCI()
    if isinstance(source, fci.selected_ci.SelectedCI):
        vector = fci.selected_ci.to_fci(vector, size, electrons)

    one_body, constant = space.get_h1eff()
    integrals = one_body, space.get_h2eff()
    found = constant + space.fcisolver.energy(*integrals, vector, size, electrons)
    if abs(found - energy) < 1e-9:
        return space.make_rdm1(ci=vector), sum(electrons)
    again = space.fcisolver.set(verbose=0, conv_tol=1e-12)
    if not unrestricted:
        spin = fci.spin_op.spin_square0(vector, size, electrons)[0]
        again = fci.addons.fix_spin(again, ss=round(spin, 2))
    found, vector = again.kernel(*integrals, size, electrons, ecore=constant)
    if not abs(found - energy) < 1e-6:
        raise unknown
    notes.append(
        "An FCI object does not keep its orbitals, so its state was solved for again. If it is "
        "degenerate, the density may be that of a partner."
    )
    return space.make_rdm1(ci=vector), sum(electrons)
