"""What each `accuracy` asks for, and how much work it may spend."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_mcot._support import checks
from torch_mcot.solvers.settings import Settings

_USUAL_ELECTRONS = 10
# A named target is absolute while |W_inf| of ten electrons lies between these, in hartree: from a
# valence shell to neon. Outside, it is relative.
_USUAL_W_INF = (5.0, 20.0)
_TARGET_POWER = 1.4  # Of the number of electrons. A lower one makes large molecules far slower.
_EARLY_TOLERANCE = 1.3  # Times the last rung's. A looser one would blur the rises between rungs.


@dataclass(frozen=True)
class Accuracy:
    """A target for the error estimate, and the settings of the solves that aim at it.

    Attributes:
        usual: The target for a molecule of ten electrons, in hartree.
        hartree: The target itself, where the user gave a number.
        rungs: The fewest bases to solve in, as long as they have at most `most_functions`.
        particles: The fewest particles.
        surplus: How many more particles there are for each test function.
        tolerance: The stationarity of a solve with ten electrons or more.
        search_rounds: How often the last solve looks for particles that are stuck.
        grid_level: PySCF's level of the grid on which a wavefunction's density is put.
    """

    usual: float
    rungs: int
    most_functions: int
    particles: int
    surplus: float
    tolerance: float
    search_rounds: int
    grid_level: int
    hartree: float | None = None

    @classmethod
    def of(cls, accuracy: str | float) -> "Accuracy":
        """The accuracy that a user means by a name, or by a number of hartree."""
        if isinstance(accuracy, str):
            return LEVELS[checks.one_of("accuracy", accuracy, LEVELS)]
        hartree = checks.positive("accuracy", accuracy)
        level = LEVELS["normal" if hartree >= 1e-3 else "tight"]
        return replace(
            level, hartree=hartree, rungs=3, most_functions=LEVELS["tight"].most_functions
        )

    def target(self, w_inf: float, num_electrons: int) -> float:
        """The estimate to reach, in hartree. For an unusual `w_inf` it is in proportion to that."""
        size = max(1, num_electrons / _USUAL_ELECTRONS)
        per_ten = abs(w_inf) / size
        usual = float(np.clip(per_ten, *_USUAL_W_INF))
        return self.hartree or self.usual * size**_TARGET_POWER * per_ten / usual

    def num_particles(self, num_functions: int, num_electrons: int) -> int:
        """The number of particles. With more electrons, each has more freedom, and fewer do."""
        size = num_electrons / _USUAL_ELECTRONS
        return round(self.particles + self.surplus * num_functions / min(size, math.sqrt(size)))

    def settings(self, given: Settings, num_electrons: int, rung: int) -> Settings:
        """The settings of the solve on a `rung`, counted from 1.

        A rung that cannot be the last gives only its energy, which is of second order in the
        tolerance. The potential is of first order, and with few electrons it comes cheaply.
        """
        few = min(1, (num_electrons - 1) / (_USUAL_ELECTRONS - 1))
        tolerance = self.tolerance * few
        rounds = self.search_rounds
        if rung < self.rungs:
            tolerance = _EARLY_TOLERANCE * self.tolerance * math.sqrt(few)
            rounds = 1
        return replace(given, weights="squared", tolerance=tolerance, search_rounds=rounds)


LEVELS = {
    "fast": Accuracy(7e-3, 2, 1200, 70, 0.35, 8e-4, 1, 3),
    "normal": Accuracy(1.45e-3, 3, 1600, 140, 0.3, 3e-4, 2, 4),
    "tight": Accuracy(4e-4, 4, 3000, 250, 0.5, 1.5e-4, 3, 5),
}
