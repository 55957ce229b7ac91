"""Whether stored orbitals are self-consistent. A checkpoint records neither that nor its method."""

import numpy as np
from pyscf import dft, gto, scf

_FUNCTIONALS = (
    *("lda,", "lda,vwn", "lda,vwn_rpa", "lda,pw", "pbe", "blyp", "bp86", "pw91", "revpbe"),
    *("b3lyp", "b3lyp5", "pbe0", "bhandhlyp", "tpss", "tpssh", "scan", "r2scan", "m06", "m062x"),
)
# The orbital gradient that PySCF leaves with the loose conv_tol of 1e-6.
_LARGEST_GRADIENT = 1e-3


def is_unconverged(
    molecule: gto.Mole, orbitals: list[np.ndarray], occupations: list[np.ndarray], energy: float
) -> bool:
    """Find the method that gives these orbitals this `energy`, and test its gradient.

    The lists have one entry for both spins or one for each. The answer is False where it cannot
    be known: for generalised or fractionally occupied orbitals, or a method that is not found.
    """
    whole = all(np.isin(n, (0, 1, 2)).all() for n in occupations)
    real = all(len(c) == molecule.nao and np.isrealobj(c) for c in orbitals)
    if not (whole and real and np.isfinite(energy)):
        return False
    restricted = len(orbitals) == 1
    if restricted:
        orbitals = 2 * orbitals
        occupations = [1.0 * (occupations[0] > n) for n in (0, 1)]
    matrices = np.array([(c * n) @ c.T for c, n in zip(orbitals, occupations, strict=True)])
    screening = scf.hf.SCF(molecule).init_direct_scf()
    coulomb, exchange = scf.hf.get_jk(molecule, matrices, vhfopt=screening)
    core = scf.hf.get_hcore(molecule)
    coulomb = coulomb.sum(axis=0)
    remainder = energy - molecule.energy_nuc() - np.vdot(core + coulomb / 2, matrices.sum(axis=0))
    exact_exchange = -np.vdot(exchange, matrices) / 2

    mismatch = abs(remainder - exact_exchange)
    potential = -exchange
    if mismatch > 1e-7:
        grids = dft.Grids(molecule).build()
        numint = dft.numint.NumInt()
        energies = _functional_energies(molecule, grids, matrices, exact_exchange)
        name = min(energies, key=lambda name: abs(remainder - energies[name]))
        if abs(remainder - energies[name]) < min(mismatch, 1e-3):
            mismatch = abs(remainder - energies[name])
            local = numint.nr_uks(molecule, grids, name, matrices)[2]
            potential = local - numint.hybrid_coeff(name) * exchange

    gradients = np.array(
        [
            c.T @ (core + coulomb + v) @ c * (n[:, None] - n)
            for c, n, v in zip(orbitals, occupations, potential, strict=True)
        ]
    )
    squared = np.sum((gradients.sum(axis=0) if restricted else gradients) ** 2) / 2
    # A term that is not known here, such as a field or density fitting, adds to the gradient
    # about the root of what it adds to the energy.
    return bool(mismatch < 1e-3 and squared > _LARGEST_GRADIENT**2 + 30 * mismatch)


def _functional_energies(
    molecule: gto.Mole, grids: dft.Grids, matrices: np.ndarray, exact_exchange: float
) -> dict[str, float]:
    """The exchange-correlation energy of the spins' `matrices` `(2, n, n)` in each functional."""
    numint = dft.numint.NumInt()
    energies = {name: numint.hybrid_coeff(name) * exact_exchange for name in _FUNCTIONALS}
    for functions, mask, weights, _ in numint.block_loop(molecule, grids, deriv=1, max_memory=200):
        variables = np.array(
            [numint.eval_rho(molecule, functions, m, mask, "MGGA", 1, False) for m in matrices]
        )
        for name in _FUNCTIONALS:
            rows = {"LDA": 1, "GGA": 4, "MGGA": 5}[dft.libxc.xc_type(name)]
            per_electron = numint.eval_xc_eff(name, variables[:, :rows], deriv=0)[0]
            energies[name] += weights * variables[:, 0].sum(axis=0) @ per_electron
    return energies
