"""The best potentials that the configurations found so far allow, by an interior point method.

A vertex of this degenerate programme is a poor potential: it swings far between the configurations.
A point on the central path is smooth, and needs far fewer rounds of column generation. Rows whose
masses differ by twenty orders of magnitude also need a barrier with weights, which HiGHS lacks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from torch_mcot.running import budget

_MOST_STEPS = 40  # A solve that is cut short still gives potentials, which the search then judges.
_TO_BOUNDARY = 0.99  # Of the longest step. Nearer to 1 is quicker, until it jams.
_FIRST_GAP = 300  # At least, over the last gap. Less saves a step or two, but can jam.
_DENSE_FROM = 0.07  # The share of entries in use from which dense products are quicker.


@dataclass(frozen=True)
class Programme:
    """Maximise `masses @ y - stiffness @ (y - center) ** 2 / 2` where `matrix @ y <= costs`.

    The second term keeps y bounded where no plan on the configurations has the right `masses`.

    Attributes:
        shares: The barrier's weight `(K,)` for each configuration. They sum to 1.
    """

    matrix: sparse.csr_array
    costs: np.ndarray
    masses: np.ndarray
    center: np.ndarray
    stiffness: np.ndarray
    shares: np.ndarray

    def solve(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        """The point y of the central path with the duality `gap`, and the plan's weights `(K,)`.

        It is reached by Mehrotra's predictor and corrector, from near the `center`.
        """
        matrix = self.matrix
        transposed = matrix.T.tocsr()
        rows = matrix.toarray() if matrix.nnz > _DENSE_FROM * np.prod(matrix.shape) else matrix
        y = self.center.copy()
        reduced = self.costs - matrix @ y
        typical = self.shares / self._capacities()
        first_gap = max(_FIRST_GAP * gap, (-reduced / typical).max())
        slacks = np.abs(reduced) + first_gap * typical
        weights = first_gap * self.shares / slacks
        infeasibility = 1.0
        for _ in range(_MOST_STEPS):
            budget.current().check()
            current = weights @ slacks
            if current < 1.5 * gap and infeasibility < 0.01 * gap / first_gap:
                break
            normal = _weighted_gram(rows, weights / slacks)
            normal[np.diag_indices(len(y))] = normal.diagonal() * (1 + 1e-12) + self.stiffness
            factor, failure = linalg.lapack.dpotrf(normal.T, lower=True, overwrite_a=True)
            if failure:
                break
            unmet = self.masses - self.stiffness * (y - self.center) - transposed @ weights
            excess = self.costs - matrix @ y - slacks
            wanted = -weights * slacks
            for is_corrector in False, True:
                right = unmet - transposed @ ((wanted - weights * excess) / slacks)
                dy = linalg.cho_solve((factor, True), right, check_finite=False)
                ds = excess - matrix @ dy
                dw = (wanted - weights * ds) / slacks
                dual_step = _longest_step(slacks, ds)
                primal_step = _longest_step(weights, dw)
                if not is_corrector:
                    predicted = (weights + primal_step * dw) @ (slacks + dual_step * ds)
                    aim = max(current * min(predicted / current, 1) ** 2, gap)
                    wanted += aim * self.shares - dw * ds * min(dual_step, primal_step)
            if not np.isfinite(dy).all():
                break
            y += dual_step * dy
            slacks += dual_step * ds
            weights += primal_step * dw
            infeasibility *= 1 - min(dual_step, primal_step)
        return y, weights

    def _capacities(self) -> np.ndarray:
        """A weight for each configuration, with which all together about fill the `masses`."""
        crowding = self.matrix.T @ np.ones(len(self.costs)) / self.masses.clip(min=1e-100)
        return self.matrix.sum(1) / (self.matrix @ crowding)


def _weighted_gram(rows: np.ndarray | sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """`rows.T @ diag(weights) @ rows`, as a dense array."""
    scaled = sparse.diags_array(np.sqrt(weights)) @ rows
    gram = scaled.T @ scaled
    return gram if isinstance(gram, np.ndarray) else gram.toarray()


def _longest_step(values: np.ndarray, changes: np.ndarray) -> float:
    """The length up to 1 of a step that keeps `values` positive."""
    return _TO_BOUNDARY / max(float((-changes / values).max()), _TO_BOUNDARY)
