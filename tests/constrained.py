"""Small couplings with constraints, and their whole linear programme as independent truth."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import linprog

import torch_mcot as mcot
from torch_mcot.constraints import Expectation, Martingale
from torch_mcot.costs import Barycenter, Coulomb, Graph
from torch_mcot.marginals import Samples


def _tuples(laws):
    indices = np.indices([len(law.points) for law in laws]).reshape(len(laws), -1)
    return indices, torch.stack([law.points[i] for law, i in zip(laws, indices, strict=True)], 1)


def _indicators(groups, entries):
    return scipy.sparse.csr_array((entries, (groups, np.arange(len(groups)))))


def _rows(constraint, positions):
    """The matrix of a constraint on these tuples, and the limits of its rows."""
    if isinstance(constraint, Expectation):
        values = np.asarray(constraint.function(positions), float).reshape(len(positions), -1).T
        return values, *(each.numpy() for each in constraint.limits("", len(values)))
    x, blocks = positions.numpy(), [scipy.sparse.csr_array((0, len(positions)))]
    for slot in range(1, x.shape[1]):
        past = x[:, max(0, slot - (constraint.memory or slot)) : slot].reshape(len(x), -1)
        groups = np.unique(past, axis=0, return_inverse=True)[1].ravel()
        blocks += [_indicators(groups, axis) for axis in (x[:, slot] - x[:, slot - 1]).T]
    matrix = scipy.sparse.vstack(blocks)
    return matrix, np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0])


def optimum(laws, cost, constraints, maximize=False):
    """By SciPy on all tuples at once; None if no plan is feasible."""
    indices, positions = _tuples(laws)
    values = (-1 if maximize else 1) * np.asarray(cost(positions), float)
    parts = [
        (_indicators(own, np.ones(len(own))), law.weights.numpy(), law.weights.numpy())
        for law, own in zip(laws, indices, strict=True)
    ] + [_rows(each, positions) for each in constraints]
    matrix = scipy.sparse.vstack([scipy.sparse.csr_array(part[0]) for part in parts], "csr")
    low, high = (np.concatenate([part[side] for part in parts]) for side in (1, 2))
    is_allowed = np.isfinite(values)
    above, below = (low < high) & (high < np.inf), (low < high) & (low > -np.inf)
    programme = (
        np.where(is_allowed, values, 0),
        scipy.sparse.vstack([matrix[above], -matrix[below]]),
        np.r_[high[above], -low[below]],
        matrix[low == high],
        low[low == high],
        np.c_[np.zeros(len(values)), np.where(is_allowed, np.inf, 0)],
    )
    tight = dict.fromkeys(["primal_feasibility_tolerance", "dual_feasibility_tolerance"], 1e-10)
    found = linprog(*programme, options=tight)
    if found.status == 4:  # The simplex method lost its way.
        found = linprog(*programme, method="highs-ipm", options=tight)
    assert found.status in (0, 2)
    return (-1 if maximize else 1) * found.fun if found.success else None


def check_plan(coupling, laws, cost, constraints, error=1e-9):
    """That a plan has the marginals, meets the constraints, and costs what it says."""
    weights = coupling.weights.numpy()
    for law, own in zip(laws, coupling.indices.T, strict=True):
        masses = np.bincount(own, weights, len(law.points))
        np.testing.assert_allclose(masses, law.weights, rtol=0, atol=1e-11)
    for each in constraints:
        matrix, low, high = _rows(each, coupling.positions)
        assert (matrix @ weights >= low - error).all() and (matrix @ weights <= high + error).all()
    paid = weights @ np.asarray(cost(coupling.positions), float)
    assert coupling.cost == pytest.approx(paid, rel=1e-11, abs=1e-12)


def check_proof(coupling, laws, cost, constraints):
    """That no tuple at all beats the potentials and multipliers, which add up to the cost."""
    sign = -1 if coupling.maximize else 1
    indices, positions = _tuples(laws)
    values = np.asarray(cost(positions), float)
    reduced = values - sum(u.numpy()[i] for u, i in zip(coupling.potentials, indices, strict=True))
    for each, own in zip(constraints, coupling.constraint_multipliers, strict=True):
        multipliers = own.numpy()
        if isinstance(each, Expectation):
            functions, low, high = _rows(each, positions)
            targets = np.where(multipliers == 0, 0, np.where(sign * multipliers > 0, low, high))
            reduced -= multipliers @ (functions - targets[:, None])
            continue
        for slot in range(1, len(laws)):
            past = slice(max(0, slot - (each.memory or slot)), slot)
            shape = *(len(law.points) for law in laws[past]), laws[0].dim
            holdings, multipliers = np.split(multipliers, [np.prod(shape)])
            increments = (positions[:, slot] - positions[:, slot - 1]).numpy()
            reduced -= (holdings.reshape(shape)[tuple(indices[past])] * increments).sum(1)
        assert not len(multipliers)
    total = sum(float(law.weights @ u) for law, u in zip(laws, coupling.potentials, strict=True))
    slack = 1e-8 * max(1, abs(coupling.cost))
    assert (sign * reduced[np.isfinite(values)]).min() >= -slack
    assert abs(total - coupling.cost) <= slack


def in_convex_order(random, sizes, dim, on_lattice=False):
    """Laws from the last back to the first, each the means of random mixtures of the next."""
    points = random.normal(size=(sizes[-1], dim))
    laws = [Samples(points.round() if on_lattice else points, random.random(sizes[-1]) + 0.1)]
    for size in sizes[-2::-1]:
        shares = random.dirichlet(np.full(size, 0.3), len(laws[0].points)).T + 1e-3
        flows = shares / shares.sum(0) * laws[0].weights.numpy()
        masses = flows.sum(1)
        laws.insert(0, Samples(flows @ laws[0].points.numpy() / masses[:, None], masses))
    return laws


def _random_cost(random, size):
    walls = random.normal(size=size)
    costs = [
        Barycenter(),
        Coulomb(0.2),
        Graph([(m, m + 1) for m in range(size - 1)], lambda x, y: (x - y).norm(dim=-1)),
        Graph([(m, (m + 1) % size) for m in range(size)], weights=random.normal(size=size)),
        lambda x: (x.mean((1, 2)) - 0.1).relu(),
        lambda x: (3 * x).sum(2).cumsum(1).sin().prod(1),
        lambda x: x[:, -1, 0] > x[:, 0, -1],
        lambda x: np.where(5 * x[..., 0].numpy() @ walls % 1 < 0.85, x.amax((1, 2)), np.inf),
    ]
    return costs[random.integers(len(costs))]


def _random_expectation(random, laws):
    """Its targets are near the means of the independent plan, so most can be met."""
    indices, positions = _tuples(laws)
    mixing = torch.from_numpy(random.normal(size=(positions[0].numel(), random.integers(1, 3))))
    shape = [torch.square, torch.cos, lambda u: u > 0.3][random.integers(3)]

    def function(x):
        return shape(x.flatten(1) @ mixing).squeeze(1)

    masses = np.prod([law.weights.numpy()[i] for law, i in zip(laws, indices, strict=True)], 0)
    values = function(positions).double().numpy()
    target = masses @ values + 0.03 * (values.std(0) + 0.01) * random.normal(size=values.shape[1:])
    kinds = [{"equals": target}, {"at_most": target}, {"at_least": target}]
    kinds.append({"at_least": target - 0.02, "at_most": target + 0.02})
    return Expectation(function, **kinds[random.integers(4)])


def random_problem(seed):
    """Laws, a cost, constraints and whether to maximise. Some of them are infeasible."""
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 5))
    dim = int(random.integers(1, 3))
    sizes = random.integers(1, [0, 0, 12, 8, 5][size], size) + np.arange(size)
    on_lattice = random.random() < 0.3
    constraints = []
    if random.random() < 0.6:
        laws = in_convex_order(random, sizes, dim, on_lattice)
        if random.random() < 0.1:
            laws[0], laws[1] = laws[1], laws[0]
        constraints.append(Martingale(memory=[None, None, 1, 2][random.integers(4)]))
    else:
        clouds = [random.normal(size=(count, dim)) for count in sizes]
        laws = [Samples(each.round() if on_lattice else each) for each in clouds]
    count = random.choice([0, 0, 1, 2] if constraints else [0, 1, 1, 1, 2, 3])
    constraints += [_random_expectation(random, laws) for _ in range(count)]
    return laws, _random_cost(random, size), constraints, bool(random.integers(2))


def check_against_the_whole_programme(laws, cost, constraints, maximize=False):
    """That `couple` proves SciPy's optimum, or refuses what SciPy refuses. Returns any coupling."""
    expected = optimum(laws, cost, constraints, maximize)
    if expected is None:
        with pytest.raises(mcot.InfeasibleError, match=r"No plan|Every plan|cannot hold"):
            mcot.couple(laws, cost, constraints=constraints, maximize=maximize)
        return None
    coupling = mcot.couple(laws, cost, constraints=constraints, maximize=maximize)
    assert coupling.cost == pytest.approx(expected, rel=1e-8, abs=1e-8)
    assert coupling.certified and coupling.converged and coupling.maximize == maximize
    check_plan(coupling, laws, cost, constraints)
    check_proof(coupling, laws, cost, constraints)
    return coupling
