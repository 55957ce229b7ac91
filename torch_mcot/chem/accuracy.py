"""What each `accuracy` asks for, and how much work it may spend."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_mcot._support import checks
from torch_mcot.solvers.settings import Settings

_USUAL_ELECTRONS = 10
_USUAL_DEPTH = (5.0, 20.0)  # Their |W_inf|, in hartree: from a valence shell to neon.
_ROUGH = 1.3


@dataclass(frozen=True)
class Accuracy:
    """A target for the error estimate, and the settings of the solves that aim at it.

    Attributes:
        usual: The target for a molecule of ten electrons, in hartree.
        hartree: The target itself, where the user gave a number.
        rungs: The fewest bases, as long as they have at most `most_functions`.
        particles: The fewest particles, and `surplus` how many more there are for each function.
        tolerance: The stationarity of a solve with ten electrons or more.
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
        """From what a user passed to `sce`."""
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
        depth = abs(w_inf) / size
        return self.hartree or self.usual * size**1.4 * depth / float(np.clip(depth, *_USUAL_DEPTH))

    def num_particles(self, num_functions: int, num_electrons: int) -> int:
        """K. A particle of many electrons has many coordinates to meet the moments with."""
        size = num_electrons / _USUAL_ELECTRONS
        return round(self.particles + self.surplus * num_functions / min(size, math.sqrt(size)))

    def settings(self, given: Settings, num_electrons: int, rung: int) -> Settings:
        """Those of the solve on a `rung`, counted from 1.

        A rung that cannot be the last gives only its energy, which is of second order in the
        tolerance. The potential is of first order, and with few electrons it comes cheaply.
        """
        few = min(1, (num_electrons - 1) / (_USUAL_ELECTRONS - 1))
        tolerance, rounds = self.tolerance * few, self.search_rounds
        if rung < self.rungs:
            tolerance, rounds = _ROUGH * self.tolerance * math.sqrt(few), 1
        return replace(given, weights="squared", tolerance=tolerance, search_rounds=rounds)


LEVELS = {
    "fast": Accuracy(7e-3, 2, 1200, 70, 0.35, 8e-4, 1, 3),
    "normal": Accuracy(1.45e-3, 3, 1600, 140, 0.3, 3e-4, 2, 4),
    "tight": Accuracy(4e-4, 4, 3000, 250, 0.5, 1.5e-4, 3, 5),
}
