"""The extrapolation of Fock matrices."""

from typing import Any

import numpy as np
from pyscf.scf import diis

# From this largest element of the commutator on, only ADIIS is used. Less is quicker but less safe.
_FAR = 0.2


class BlendedDIIS(diis.CDIIS):
    """Pulay's DIIS near the solution, and ADIIS, which lowers the energy, far from it.

    Pulay's method overshoots from a poor start. The energy is convex, so ADIIS has no wrong
    minimum to find.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._past: list[tuple[np.ndarray, np.ndarray]] = []

    def update(self, s: np.ndarray, d: np.ndarray, f: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        self._past = [*self._past, (np.asarray(d), np.asarray(f))][-self.space :]
        matrices, focks = map(np.array, zip(*self._past, strict=True))
        safe = np.tensordot(diis.adiis_minimize(matrices, focks, len(focks) - 1)[1], focks, 1)
        share = min(1.0, np.abs(f @ d @ s - s @ d @ f).max() / _FAR)
        return share * safe + (1 - share) * super().update(s, d, f, *args, **kwargs)
