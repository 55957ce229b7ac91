"""Solving for nearby densities in the test functions that a ladder ended with."""

import math
from dataclasses import replace

import torch

from torch_mcot.chem.assembly import assemble
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.energy_norm import losses_without
from torch_mcot.chem.estimate import Estimate, symmetry_error
from torch_mcot.chem.ladder import Ladder, Rung
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.problem import Electrons
from torch_mcot.chem.shells.centres import atom_widths
from torch_mcot.chem.symmetry.detection import asymmetry
from torch_mcot.chem.zero_point import ZeroPoint, zero_point


class FrozenBasis:
    """The top basis and the symmetry of a `ladder` that has been climbed, for other densities.

    In one basis the energy is a smooth function of the density, and each solve starts where the
    last one ended. The densities must have the ladder's nuclei and number of electrons.

    Attributes:
        result: That of the last density, at first the ladder's own.
        estimate: The parts of its error.
    """

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._settings, rungs = ladder, ladder.solver.settings, ladder.rungs
        self.estimate, self._zero_point = ladder.estimate(), ladder.zero_point()
        self.result = assemble(
            ladder.density, ladder.law, rungs, self.estimate, self._zero_point, ladder.group.name
        )
        self._remainder, self._gap = self.estimate.basis, rungs[-1].result.gap if rungs else 0.0
        self._first_rise = self._rise(rungs[-1]) if rungs else 0.0

    def _rise(self, rung: Rung) -> float:
        """In proportion, what the finer half of the basis adds to the cost."""
        size = rung.problem.num_constraints
        return losses_without(rung.problem.basis, rung.result, [torch.arange(size // 2, size)])[0]

    def solve(self, density: Density, tolerance: float | None = None, search: bool = False) -> SCE:
        """The result for `density`, whose estimate includes any symmetry that it has lost.

        Args:
            tolerance: Of the solve's stationarity. The potential's noise is in proportion to it.
            search: Whether to seek stuck particles and measure the gap, however little the density
                has changed. Without a search, the last gap stands.
        """
        ladder, law, rungs = self._ladder, ElectronLaw(density), []
        group = replace(ladder.group, asymmetry=asymmetry(law, atom_widths(density), ladder.group))
        if ladder.rungs:
            rungs.append(self._solve(law, tolerance or self._settings.tolerance, search))
        self.estimate = Estimate.of(density, [r.result for r in rungs], ladder.accuracy, group)
        vibration = self._zero_point
        if rungs:
            result = rungs[0].result
            remainder = self._remainder * self._rise(rungs[0]) / self._first_rise
            broken = symmetry_error(group, density.hartree - result.cost)
            self.estimate = replace(self.estimate, basis=remainder, symmetry=broken)
            value = zero_point(result)
            vibration = ZeroPoint(value, vibration.error * value / vibration.value)
        self.result = assemble(density, law, rungs, self.estimate, vibration, group.name)
        return self.result

    def _solve(self, law: ElectronLaw, tolerance: float, search: bool) -> Rung:
        sequence, (old, top) = self._ladder.solver, self._ladder.rungs[-1]
        sequence.settings = replace(self._settings, tolerance=tolerance)
        if search and (warm := sequence.warm):
            sequence.warm = replace(warm, searched=torch.full_like(warm.searched, math.inf))
        problem = Electrons(law, old.num_marginals, old.basis)
        result = sequence.with_new_target(problem.to(self._settings.device), len(top.weights))
        self._gap = result.gap if math.isfinite(result.gap) else self._gap
        return Rung(problem.cpu(), replace(result, gap=self._gap))
