import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import linprog

from torch_mcot.marginals import Samples


def _all_costs(laws, cost):
    indices = np.indices([len(law.points) for law in laws]).reshape(len(laws), -1)
    positions = torch.stack([law.points[each] for law, each in zip(laws, indices, strict=True)], 1)
    with torch.no_grad():
        return indices, np.asarray(cost(positions), float)


def _as_laws(clouds):
    return [each if isinstance(each, Samples) else Samples(each) for each in clouds]


@pytest.fixture(scope="session")
def full_programme():
    """The optimum over all tuples at once, by SciPy; infinite if there is no finite one."""

    def optimum(clouds, cost):
        laws = _as_laws(clouds)
        indices, values = _all_costs(laws, cost)
        indices, values = indices[:, values < np.inf], values[values < np.inf]
        blocks = [
            scipy.sparse.coo_array(
                (np.ones(len(own)), (own, np.arange(len(own)))), (len(law.points), len(own))
            )
            for law, own in zip(laws, indices, strict=True)
        ]
        if not len(values):
            return np.inf
        masses = np.concatenate([law.weights for law in laws])
        tight = dict.fromkeys(["primal_feasibility_tolerance", "dual_feasibility_tolerance"], 1e-10)
        found = linprog(values, A_eq=scipy.sparse.vstack(blocks), b_eq=masses, options=tight)
        return found.fun if found.success else np.inf

    return optimum


@pytest.fixture(scope="session")
def check():
    """That a coupling is feasible and costs what it says; with `proof`, that its proof holds."""

    def check(coupling, clouds, cost, proof=True):
        laws = _as_laws(clouds)
        assert (coupling.weights > 0).all()
        for slot, law in enumerate(laws):
            indices = coupling.indices[:, slot]
            masses = torch.bincount(indices, coupling.weights, len(law.points))
            torch.testing.assert_close(masses, law.weights, rtol=0, atol=1e-12)
            assert torch.equal(coupling.positions[:, slot], law.points[indices])
        with torch.no_grad():
            paid = np.asarray(cost(coupling.positions), float)
        assert coupling.cost == pytest.approx(coupling.weights.numpy() @ paid, rel=1e-12, abs=1e-14)
        if proof:
            assert coupling.certified and coupling.gap_is_bound and coupling.converged
            indices, values = _all_costs(laws, cost)
            potentials = [each.numpy() for each in coupling.potentials]
            reduced = values - sum(u[own] for u, own in zip(potentials, indices, strict=True))
            dual = sum(law.weights.numpy() @ u for law, u in zip(laws, potentials, strict=True))
            slack = 1e-8 * abs(paid).max() + 1e-12 * np.median(abs(values[values < np.inf]))
            assert reduced.min() >= -slack - 1e-13 and abs(dual - coupling.cost) <= slack + 1e-13

    return check
