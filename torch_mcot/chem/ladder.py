"""Solving for a density in ever larger bases, until the error estimate meets its target."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torch_mcot._support.archives import PathLike
from torch_mcot._support.errors import InfeasibleError
from torch_mcot.callbacks import Callback
from torch_mcot.chem.accuracy import Accuracy
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.estimate import Estimate, rate, symmetry_error
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.problem import Electrons
from torch_mcot.chem.shells.centres import atom_widths
from torch_mcot.chem.shells.growth import Shells
from torch_mcot.chem.symmetry.detection import find_group, trivial_group
from torch_mcot.chem.symmetry.group import Group
from torch_mcot.chem.symmetry.invariants import Invariants
from torch_mcot.chem.zero_point import ZeroPoint
from torch_mcot.running.budget import Budget
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.settings import Settings
from torch_mcot.solvers.warm_starts import WarmStartedSolver

_FUTILE_GROWTH, _LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 1.1, 1.5, 2.2, 3.0  # Of N, in a rung.
_MARGIN = 1.25
_MOST_RUNGS = 9
_CROWD = 3  # So many times the particles get a second try at moments that were not met.
_LIEB_OXFORD = 1.3  # Near the ratio of every density.


class Rung(NamedTuple):
    """A `problem`, and its `result` in the symmetric test functions alone."""

    problem: Electrons
    result: Result


class Ladder:
    """The solves for one density.

    Attributes:
        solver: It keeps the top rung's plan, multipliers and metric, to start other solves from.
        group: The symmetry that the rungs use.
        rungs: Those solved so far, also after an interruption.
    """

    def __init__(
        self,
        density: Density,
        accuracy: Accuracy,
        settings: Settings,
        callbacks: Iterable[Callback] = (),
        checkpoint: PathLike | None = None,
    ) -> None:
        self.density, self.law, self.accuracy = density, ElectronLaw(density), accuracy
        self.solver = WarmStartedSolver(settings, callbacks, checkpoint, own_bases=True)
        self._shards = settings.shards
        self.group = self._shards.on_first(self._symmetry)
        self.rungs: list[Rung] = []
        self._estimates: dict[int, Estimate] = {}

    def _symmetry(self) -> Group:
        density = self.density
        group = find_group(self.law, atom_widths(density))
        w_inf = _LIEB_OXFORD * density.lda_integral
        target = self.accuracy.target(w_inf, density.num_electrons)
        return group if symmetry_error(group, w_inf) < target / 4 else trivial_group(density.nuclei)

    def estimate(self) -> Estimate:
        """That of the top rung."""
        if (count := len(self.rungs)) not in self._estimates:
            results = [rung.result for rung in self.rungs]
            self._estimates[count] = Estimate.of(self.density, results, self.accuracy, self.group)
        return self._estimates[count]

    def zero_point(self) -> ZeroPoint:
        """That of the top rung."""
        share = self.estimate().solution / (_LIEB_OXFORD * self.density.lda_integral)
        return ZeroPoint.of([rung.result for rung in self.rungs], share)

    def climb(self) -> None:
        """Add rungs until the target is met, or no larger basis is possible or affordable.

        Raises:
            Interrupted: On Ctrl-C or SIGTERM.
        """
        if self.density.num_electrons == 1:
            return
        shells = Shells(self.density, self.law, self.group)
        while problem := self._next_problem(shells):
            try:
                self._solve(problem)
            except InfeasibleError:
                if not self.rungs:
                    raise
                return  # These functions ask more of the density's outskirts than particles give.

    def _next_problem(self, shells: Shells) -> Electrons | None:
        budget = Budget()
        with budget.in_force():
            basis = self._shards.on_first(lambda: self._next_basis(shells))
            problem = Electrons(self.law, self.density.num_electrons, basis) if basis else None
        if budget.was_signalled(self._shards, self.solver.settings.device):
            raise Interrupted(None)
        return problem

    def _next_basis(self, shells: Shells) -> Invariants | None:
        if not self.rungs:
            return shells.first()
        (problem, result), growth = self.rungs[-1], _USUAL_GROWTH
        size = problem.num_constraints
        if len(self.rungs) > 1 and not (growth := self._growth(size)):
            return None
        basis = shells.following(problem.basis, result, round((growth - 1) * size))
        is_futile = basis and len(self.rungs) > 1 and basis.num_functions < _FUTILE_GROWTH * size
        return None if is_futile else basis

    def _growth(self, size: int) -> float:
        """Of a top rung of `size` functions, or 0 if the ladder ends there."""
        estimate, accuracy = self.estimate(), self.accuracy
        required, room = len(self.rungs) < accuracy.rungs, accuracy.most_functions / size
        done = estimate.settled and not required
        if done or room < _LEAST_GROWTH or len(self.rungs) == _MOST_RUNGS:
            return 0.0
        # Most of the time goes into the last rung, so it goes just far enough.
        growth = (_MARGIN * estimate.solution / estimate.wanted) ** (1 / rate(self.group))
        return float(np.clip(growth, _LEAST_GROWTH, min(room, _MOST_GROWTH)))

    def _solve(self, problem: Electrons) -> None:
        size, solver = problem.num_marginals, self.solver
        count = self.accuracy.num_particles(problem.num_constraints, size)
        solver.settings = self.accuracy.settings(solver.settings, size, len(self.rungs) + 1)
        problem, result = problem.to(solver.settings.device), None
        try:
            if solver.stored_particles() != _CROWD * count:
                with contextlib.suppress(InfeasibleError):
                    result = solver.with_new_basis(problem, count)
            result = result or solver.with_new_basis(problem, _CROWD * count)
        except Interrupted as interruption:
            if interruption.result:
                self.rungs.append(Rung(problem.cpu(), interruption.result))
            raise
        self.rungs.append(Rung(problem.cpu(), result))
