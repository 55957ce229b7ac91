"""A proximal bundle method for the density matrix, where the self-consistent cycle fails.

Between distant atoms the energy has a kink in the charge that crosses, and the orbitals have next
to no gap. The potential then swings with the density, and the density with the potential. But the
energy is convex in the density matrix, so each energy and Fock matrix give a plane below it. The
next trial minimises the highest of these planes near the best point so far. By duality, that is the
level-shifted ground state of a mean of the Fock matrices, whose weights maximise its energy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from torch_mcot.chem.kohn_sham.orbitals import Orbitals, OrbitalSpace

# Level shifts in hartree. A smaller least one follows softer modes, and the potential's noise too.
_SHIFTS = 1.5e-4 * 3.0 ** np.arange(17)
# Hartree. Convergence is judged at this shift or more, so modes that are much softer may be left
# unrelaxed. Below it, the noise of the solves would always promise some descent.
_JUDGING_SHIFT = 0.004
# The longest first step and the longest of all, as `OrbitalSpace.distance`. Long steps cross a
# valley sooner, but `V_ee` is then solved from a poor start, or in test functions that do not fit.
_FIRST_RADIUS = 0.1
_LARGEST_RADIUS = 0.5
_MOST_PLANES = 30  # A kink needs a few for each atom. More slow the search for the weights.
_ACCEPTED = 0.05  # The share of its predicted descent that makes a trial the new centre.
# Hartree. Noise can lift a plane above the energy, so one from a distance d lies at least this
# times d**2 below the centre. A larger value distrusts true planes too.
_LEAST_CURVATURE = 1e-3


class Plane(NamedTuple):
    """The `energy`, without entropy, at a density `matrix`, and its derivative `fock`."""

    matrix: np.ndarray
    energy: float
    fock: np.ndarray


class Trial(NamedTuple):
    """The minimum of the planes near the centre.

    Attributes:
        entropy_term: What smearing adds to the energy of the `orbitals`.
        weights: Of the planes, whose mean Fock matrix is `fock`.
        descent: How far the planes predict the free energy to fall.
        bound: The most that it can fall, counting the level shift's penalty.
        length: The `OrbitalSpace.distance` from the centre.
        gradient: The size of the orbital gradient that `fock` leaves here.
    """

    orbitals: Orbitals
    matrix: np.ndarray
    entropy_term: float
    weights: np.ndarray
    fock: np.ndarray
    descent: float
    bound: float
    length: float
    gradient: float


class ProximalBundle:
    """The planes seen so far, and the centre: the point of least free energy among them.

    Args:
        evaluate: Gives the plane at a density matrix.
        start: The first centre. They must be the last orbitals that `space` occupied.

    Attributes:
        orbitals: Those of the `centre`.
    """

    def __init__(
        self, space: OrbitalSpace, evaluate: Callable[[np.ndarray], Plane], start: Orbitals
    ) -> None:
        self._space = space
        self._evaluate = evaluate
        self._entropy_term = space.entropy_term
        self._radius = _FIRST_RADIUS
        self.orbitals = start
        self.centre = evaluate(space.matrix(start))
        self._planes = [self.centre]

    def propose(self, tolerance: float) -> Trial:
        """The next trial. If little more than `tolerance` is left to gain, it is a short step."""
        cautious = self._first_safe_trial(_SHIFTS[_SHIFTS >= _JUDGING_SHIFT])
        return cautious if cautious.descent < tolerance else self._first_safe_trial(_SHIFTS)

    def _first_safe_trial(self, shifts: np.ndarray) -> Trial:
        """The trial of the least of `shifts` that descends and stays within the trust radius."""
        weights = np.full(len(self._planes), 1 / len(self._planes))
        for shift in shifts:
            trial = self._minimise_planes(shift, weights)
            weights = trial.weights
            # Where levels cross, no determinant attains the bound.
            is_attained = trial.descent > trial.bound / 2 - 1e-7
            if is_attained and trial.length <= self._radius:
                break
        return trial

    def test(self, trial: Trial) -> tuple[Plane, float]:
        """Add the plane at `trial`, and move the centre there if the free energy falls.

        Returns:
            That plane, and how far the free energy lies below the old centre's.
        """
        plane = self._evaluate(trial.matrix)
        fall = _energy_fall(self.centre, plane) + self._entropy_term - trial.entropy_term
        if len(self._planes) == _MOST_PLANES:
            del self._planes[trial.weights.round(9).argmin()]  # The oldest of the least used.
        self._planes.append(plane)
        if fall > _ACCEPTED * trial.descent:
            self.centre = plane
            self.orbitals = trial.orbitals
            self._entropy_term = trial.entropy_term
        # The usual rule of a trust region: widen it after a good prediction, narrow it after a bad.
        if fall > trial.descent / 2:
            self._radius = min(max(self._radius, 6 * trial.length), _LARGEST_RADIUS)
        elif fall < -trial.descent:
            self._radius = max(trial.length, self._radius / 2) / 1.5
        return plane, fall

    def evaluate_centre(self) -> None:
        """Evaluate the centre anew after a change of the functional, and move all planes along."""
        centre = self._evaluate(self.centre.matrix)
        rise = centre.energy - self.centre.energy
        older = [each._replace(energy=each.energy + rise) for each in self._planes]
        self._planes = [*older, centre][-_MOST_PLANES:]
        self.centre = centre

    def _depth(self, plane: Plane) -> float:
        """How far a plane lies below the energy at the centre."""
        centre = self.centre
        depth = _energy_fall(centre, plane) - np.vdot(plane.fock, centre.matrix - plane.matrix).real
        least = _LEAST_CURVATURE * self._space.distance(plane.matrix, centre.matrix) ** 2
        return max(float(depth), least)

    def _minimise_planes(self, shift: float, weights: np.ndarray) -> Trial:
        """Maximise the dual function over the planes' weights, starting from these."""
        space = self._space
        centre = self.centre.matrix
        focks = np.array([plane.fock for plane in self._planes])
        depths = np.array([self._depth(plane) for plane in self._planes])

        def trial_at(weights: np.ndarray) -> tuple[Trial, np.ndarray]:
            fock = np.tensordot(weights / weights.sum(), focks, 1)
            orbitals = space.occupy(fock, centre, shift)
            matrix = space.matrix(orbitals)
            heights = np.tensordot(focks.conj(), matrix - centre, matrix.ndim).real - depths
            heights += space.entropy_term - self._entropy_term
            mean = weights @ heights / weights.sum()
            length = space.distance(matrix, centre)
            trial = Trial(
                orbitals,
                matrix,
                space.entropy_term,
                weights,
                fock,
                descent=-heights.max(),
                bound=-mean - shift * length**2 / 2,
                length=length,
                gradient=shift * length,
            )
            return trial, (mean - heights) / weights.sum()

        def bound_and_slope(weights: np.ndarray) -> tuple[float, np.ndarray]:
            trial, slope = trial_at(weights)
            return 1e3 * trial.bound, 1e3 * slope  # SLSQP begins as if the curvature were 1.

        found = minimize(
            bound_and_slope,
            weights,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(weights),
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-12, "maxiter": 100},
        )
        return trial_at(found.x)[0]


def _energy_fall(start: Plane, end: Plane) -> float:
    """The energy at `start` less that at `end`, kept between the slopes at the two.

    A convex energy obeys those limits. Over a short step they are far tighter than its noise.
    """
    limits = sorted(np.vdot(each.fock, start.matrix - end.matrix).real for each in (start, end))
    return float(np.clip(start.energy - end.energy, *limits))
