"""One run to self-consistency: PySCF's cycle while it gains, and otherwise the bundle method."""

import math
from typing import Any

import numpy as np
from pyscf import lib, scf

from torch_mcot.chem.kohn_sham.bundle import Plane, ProximalBundle
from torch_mcot.chem.kohn_sham.functional import Functional, require_whole_count
from torch_mcot.chem.kohn_sham.guess import local_guess
from torch_mcot.chem.kohn_sham.orbitals import Orbitals, OrbitalSpace, spin_mean
from torch_mcot.running.log import logger

# A review that changes the functional begins a new round. If this many do, more would too.
_MOST_ROUNDS = 4
# A solve's stationarity, over the orbital gradient to reach. Less is slower; more stalls the cycle.
_NOISE = 0.1
# Electrons on an atom. If a plain step moves more, PySCF's cycle is not tried. Below this it is the
# quicker method, and above it wastes solves on densities far from the answer.
_SLOSHING = 0.5
# PySCF's cycle is given up if so many steps do not halve the gradient. Fewer would cut DIIS short.
_STALLED_STEPS = 4
# Electrons on an atom. A start that is further from the local guess is replaced by it: on a
# stretched bond it may be a saddle point, with both electrons at one end.
_POLARISED = 0.2
_RIGID_SHIFT = 100.0  # Hartree. Orbitals that are held by this level shift keep their density.
# The share of its error estimate by which an energy may differ from what the planes predicted.
# Less is lost in the noise of the solves; more would pass a step up the side of a kink.
_ENERGY_NOISE = 0.02


class _Stalled(Exception):
    """Ends PySCF's cycle from its callback."""


class SelfConsistentRun:
    """A run of a `KohnSham`, on which it sets `e_tot`, `cycles` and the orbitals.

    Args:
        options: Keyword arguments for PySCF's `kernel`.

    Attributes:
        breaks_occupation_rule: Whether the run ended with orbital energies to which `get_occ`
            gives other fractional occupations than the orbitals have.
    """

    def __init__(self, method: scf.hf.SCF, functional: Functional, options: dict[str, Any]) -> None:
        self._method = method
        self._functional = functional
        self._space = OrbitalSpace(method)
        self._core = method.get_hcore()
        self._options = {"conv_check": method.conv_check} | options
        self._callback = self._options.pop("callback", method.callback)
        self._gradient_tolerance = method.conv_tol_grad or math.sqrt(method.conv_tol)
        functional.tolerance = _NOISE * self._gradient_tolerance
        self._max_cycle = method.max_cycle
        self._spent = 0
        self.breaks_occupation_rule = False
        self._bundle: ProximalBundle | None = None
        self._mean_potential: np.ndarray | None = None  # Of the planes, once they have converged.

    def converge(self, matrix: np.ndarray) -> bool:
        """Iterate from a density `matrix`, and say whether it became self-consistent."""
        method = self._method
        try:
            if self._max_cycle <= 0:
                found = self._pyscf_kernel(matrix, None)
                method.e_tot = found[1]
                if method.mo_coeff is None:
                    self._keep(Orbitals(*found[2:]))
                return False
            for _ in range(_MOST_ROUNDS):
                if not self._iterate(matrix):
                    return False
                is_settled = self._review()
                self._save(vars(method))
                self.breaks_occupation_rule = not self._follows_occupation_rule()
                if is_settled and not self.breaks_occupation_rule:
                    return True
                if self._spent == self._max_cycle or (is_settled and self._bundle):
                    return False
                matrix = self._next_start()
            return False
        finally:
            method.cycles = self._spent

    def _iterate(self, matrix: np.ndarray) -> bool:
        """Run whichever method suits. Did it converge?"""
        if self._bundle:
            self._bundle.evaluate_centre()
            return self._descend(self._bundle)
        if self._space.smearing:
            logger.info("Kohn-Sham: smeared occupations are found by the bundle method.")
            matrix = self._unless_poor(matrix)
        elif (moved := self._charge_moved_by_a_step(matrix)) > _SLOSHING:
            logger.info("Kohn-Sham: a step would move %.2g electrons between atoms.", moved)
            matrix = self._unless_poor(matrix)
        else:
            is_converged, matrix = self._pyscf_cycle(matrix)
            if is_converged or self._spent == self._max_cycle:
                return is_converged
        logger.info("Kohn-Sham: the bundle method begins after %d cycles.", self._spent)
        start = self._space.occupy(self._plane(matrix).fock, matrix, _RIGID_SHIFT)
        self._bundle = ProximalBundle(self._space, self._plane, start)
        return self._descend(self._bundle)

    def _plane(self, matrix: np.ndarray) -> Plane:
        """The energy and the Fock matrix of a density `matrix`."""
        method = self._method
        require_whole_count(self._space.populations(matrix).sum())
        potential = method.get_veff(method.mol, matrix)
        fock = np.asarray(method.get_fock(self._core, self._space.overlap, potential, matrix))
        return Plane(matrix, method.energy_tot(matrix, self._core, potential), fock)

    def _charge_moved_by_a_step(self, matrix: np.ndarray) -> float:
        """The most electrons that an atom gains or loses in a step without a level shift."""
        orbitals = self._space.occupy(self._plane(matrix).fock)
        require_whole_count(np.sum(orbitals.occupations))
        return abs(self._space.populations(self._space.matrix(orbitals) - matrix)).max()

    def _pyscf_cycle(self, matrix: np.ndarray) -> tuple[bool, np.ndarray]:
        """Run PySCF's cycle until it converges, raises the energy or stalls.

        Returns:
            Whether it converged, and the matrix of least energy among its steps and a pure start.
        """
        is_pure = self._space.is_determinant(matrix)
        least = self._plane(matrix).energy if is_pure else math.inf
        gradients: list[float] = []

        def watch(step: dict[str, Any]) -> None:
            nonlocal least, matrix
            self._spent += 1
            if callable(self._callback):
                self._callback(step)
            gradients.append(step["norm_gorb"])
            if step["e_tot"] < least:
                least = step["e_tot"]
                matrix = np.asarray(step["dm"])
            if step["scf_conv"] or self._spent == self._max_cycle:
                return
            if step["e_tot"] > least + self._functional.latest.sce.accuracy / 10:
                raise _Stalled("raised the energy")
            earlier, recent = gradients[:-_STALLED_STEPS], gradients[-_STALLED_STEPS:]
            if earlier and min(recent) > min(earlier) / 2:
                raise _Stalled("stalled")

        try:
            is_converged, self._method.e_tot, *orbitals = self._pyscf_kernel(matrix, watch)
        except _Stalled as reason:
            logger.info("Kohn-Sham: PySCF's cycle %s, and is given up.", reason)
            return False, matrix
        self._keep(Orbitals(*orbitals))
        return bool(is_converged), matrix

    def _pyscf_kernel(self, matrix: np.ndarray, callback: Any) -> tuple[Any, ...]:
        """`scf.hf.kernel`, for the cycles that are left."""
        method = self._method
        diis_start_cycle = method.diis_start_cycle
        method.max_cycle = self._max_cycle - self._spent
        # The DIIS error of a sum of atoms means nothing.
        if not self._space.is_determinant(matrix):
            method.diis_start_cycle = max(diis_start_cycle, 1)
        tolerances = method.conv_tol, method.conv_tol_grad
        try:
            return scf.hf.kernel(
                method, *tolerances, dm0=matrix, callback=callback, **self._options
            )
        finally:
            method.max_cycle = self._max_cycle
            method.diis_start_cycle = diis_start_cycle

    def _unless_poor(self, matrix: np.ndarray) -> np.ndarray:
        """`matrix`, or the local guess if `matrix` is a poor start for the bundle method."""
        space = self._space
        guess = local_guess(self._method)
        is_polarised = abs(space.populations(matrix - guess)).max() > _POLARISED
        if not is_polarised and (space.smearing or space.is_determinant(matrix)):
            return matrix
        logger.info("Kohn-Sham: the local guess replaces the start.")
        self._functional.forget_test_functions()
        return guess

    def _descend(self, bundle: ProximalBundle) -> bool:
        """Take steps of the bundle method, each of which counts as a cycle. Did it converge?"""
        method = self._method
        functional = self._functional
        if self._saves:
            scf.chkfile.save_mol(method.mol, method.chkfile)
        while self._spent < self._max_cycle:
            centre = bundle.centre
            ladders = functional.ladders_climbed
            trial = bundle.propose(method.conv_tol)
            plane, fall = bundle.test(trial)
            noise = max(method.conv_tol, _ENERGY_NOISE * functional.latest.sce.error_estimate)
            is_converged = (
                trial.descent < method.conv_tol
                and trial.gradient < self._gradient_tolerance
                and abs(fall) < noise
            )
            step = dict(zip(("mo_energy", "mo_coeff", "mo_occ"), trial.orbitals, strict=True))
            step |= {"dm": plane.matrix, "fock": plane.fock, "e_tot": plane.energy}
            step |= {"dm_last": centre.matrix, "last_hf_e": centre.energy}
            step |= {
                "norm_gorb": trial.gradient,
                "norm_ddm": trial.length,
                "scf_conv": is_converged,
            }
            self._report(step)
            if is_converged:
                self._keep(trial.orbitals)
                to_mean = spin_mean(trial.fock - plane.fock)
                self._mean_potential = functional.latest.potential + to_mean
                return True
            if functional.ladders_climbed > ladders:
                bundle.evaluate_centre()
        self._keep(bundle.orbitals)
        self._conclude()
        return False

    def _report(self, step: dict[str, Any]) -> None:
        """Count a `step` of the bundle method, and show it as PySCF shows a cycle."""
        method = self._method
        step |= {"cycle": self._spent, "mf": method, "mol": method.mol}
        step |= {"h1e": self._core, "s1e": self._space.overlap}
        self._spent += 1
        figures = self._spent, step["e_tot"], step["norm_gorb"], step["norm_ddm"]
        lib.logger.info(method, "cycle= %d E= %.15g  |g|= %4.3g  |ddm|= %4.3g", *figures)
        self._save(step)
        if callable(self._callback):
            self._callback(step)

    def _review(self) -> bool:
        """Solve thoroughly for the converged density, and say whether it is still converged."""
        is_changed = self._functional.review()
        if self._mean_potential is not None and not is_changed:
            self._functional.replace_potential(self._mean_potential)
        self._conclude()
        return not is_changed

    def _conclude(self) -> None:
        """Give the kept orbitals their energies, without a level shift, and set `e_tot`."""
        method = self._method
        if self._space.smearing:
            # These have no shift. The call sets the entropy, for the free energy.
            method.get_occ(method.mo_energy, method.mo_coeff)
        plane = self._plane(np.asarray(method.make_rdm1()))
        method.e_tot = plane.energy
        if not self._space.smearing:
            self._keep(self._space.canonical(self._kept(), plane.fock))

    def _follows_occupation_rule(self) -> bool:
        """False if a level shift hid from a rule like `frac_occ` which levels are degenerate."""
        kept = self._kept()
        both = np.array([kept.occupations, self._space.occupations_at(kept)])
        return np.allclose(*both) or not (both % self._space.capacity).any()

    def _next_start(self) -> np.ndarray:
        """The density matrix from which another round begins."""
        kept = self._kept()
        if self.breaks_occupation_rule:
            kept = kept._replace(occupations=self._space.occupations_at(kept))
        return self._space.matrix(kept)

    def _kept(self) -> Orbitals:
        return Orbitals(self._method.mo_energy, self._method.mo_coeff, self._method.mo_occ)

    def _keep(self, orbitals: Orbitals) -> None:
        self._method.mo_energy, self._method.mo_coeff, self._method.mo_occ = orbitals

    @property
    def _saves(self) -> bool:
        return bool(self._method.chkfile and self._options.get("dump_chk", True))

    def _save(self, values: dict[str, Any]) -> None:
        if self._saves:
            self._method.dump_chk(values)
