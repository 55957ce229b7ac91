"""Other solvers of the fixed-weight problem, for `solvers.py`.

Each takes the problem, the start `(K, M, d)` and a `Race`. It starts the race's clock once its
set-up is done, and shows the race its iterates until one wins.
"""

import contextlib
import time

import numpy as np
import torch
from measuring import PLAIN_FORMS
from scipy.optimize import NonlinearConstraint, minimize
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

import torch_mcot as mcot
from torch_mcot.manifold.projection import Directions, project
from torch_mcot.solvers.objective import PlanObjective


class Race:
    """Times a solver until an iterate, projected by our kernels, costs at most `target`.

    The clock stands still while the race judges, so every solver gets the projection for free.
    """

    def __init__(self, problem: mcot.Problem, count: int, target: float, limit: float) -> None:
        self.objective = PlanObjective(problem.cost, problem.constraint(count), 1.0)
        self.target, self.limit = target, limit
        self.seconds, self.best, self._since = 0.0, float("inf"), 0.0
        self._diverged = False

    def start(self) -> None:
        self._since = time.perf_counter()

    def is_on_target(self, iterate: Tensor | np.ndarray) -> bool:
        point = torch.as_tensor(iterate).detach().flatten()
        cost, _, residual = self.objective.measure(point)
        self._diverged = not cost.isfinite()
        if residual.abs().max() < 0.05 and cost < 1.01 * self.target:
            with contextlib.suppress(mcot.ProjectionError):
                point = project(point, Directions(self.objective.constraint, point)).point
                self.best = min(self.best, float(self.objective.measure(point)[0]))
        return self.best <= self.target

    def is_over(self, iterate: Tensor | np.ndarray) -> bool:
        self.seconds += time.perf_counter() - self._since
        over = self.is_on_target(iterate) or self._diverged or self.seconds > self.limit
        self.start()
        return over


def langevin(problem: mcot.Problem, start: Tensor, race: Race, lr: float, plain: bool) -> None:
    """The paper's algorithm, without noise, with this library's improvements to it."""
    plan = mcot.ParticlePlan(problem, len(start), start=mcot.Start(positions=start))
    optimizer = mcot.optim.ConstrainedLangevin(plan.parameters(), plan.constraint, lr)
    race.start()
    while not race.is_over(plan.positions):
        with mcot.plain_pytorch() if plain else torch.enable_grad():
            optimizer.zero_grad()
            plan().backward()
            optimizer.step()


def trust_constr(problem: mcot.Problem, start: Tensor, race: Race, sparse: bool) -> None:
    """SciPy's trust-region SQP, on our kernels. Sums, not means, keep its steps well scaled."""
    count, shape, basis = len(start), start.shape, problem.basis
    size, ones = start.numel(), torch.ones(len(start), dtype=torch.float64)
    weights = ones.new_full((count * shape[1],), 1 / shape[1])

    def cloud(x: np.ndarray) -> Tensor:
        return torch.from_numpy(x).view(-1, shape[2])

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = problem.cost.values_and_gradients(cloud(x).view(shape), ones)
        return float(values.sum()), gradients.numpy().ravel()

    def cost_hessian(x: np.ndarray) -> LinearOperator:
        here = objective(x)[1]

        def product(v: np.ndarray) -> np.ndarray:
            step = 1e-7 / max(np.abs(v).max(), 1e-300)
            return (objective(x + step * v)[1] - here) / step

        return LinearOperator((size, size), product, dtype=float)

    def jacobian(x: np.ndarray) -> np.ndarray | csr_array:
        dense = basis.jacobian(cloud(x), weights[:, None]).mT.reshape(-1, size).numpy()
        return csr_array(dense) if sparse else dense

    def moment_hessian(x: np.ndarray, multipliers: np.ndarray) -> LinearOperator:
        blocks = basis.hessians(cloud(x), torch.from_numpy(multipliers) / shape[1]).numpy()
        return LinearOperator(
            (size, size),
            lambda v: np.einsum("pij,pj->pi", blocks, v.reshape(len(blocks), -1)).ravel(),
            dtype=float,
        )

    target = count * problem.target.numpy()
    moments = NonlinearConstraint(
        lambda x: basis.moments(cloud(x), weights).numpy(), target, target, jacobian, moment_hessian
    )
    race.start()
    minimize(
        objective,
        start.numpy().ravel(),
        method="trust-constr",
        jac=True,
        hess=cost_hessian,
        constraints=[moments],
        callback=lambda x, state: race.is_over(x),
        options={"maxiter": 10**5, "gtol": 0, "initial_tr_radius": size**0.5 / 10},
    )


def ipopt(problem: mcot.Problem, start: Tensor, race: Race, hessian: str) -> None:
    """IPOPT through CasADi, with sparse symbolic derivatives. Building them is not timed."""
    import casadi

    (count, size, dim), basis = start.shape, problem.basis
    symbols = casadi.SX.sym("x", size * dim)
    x = casadi.reshape(symbols, dim, size)
    pairs = [(i, j) for i in range(size) for j in range(i)]
    cost = sum(1 / (float(problem.cost.eps) + casadi.norm_2(x[:, i] - x[:, j])) for i, j in pairs)
    factors = []
    for axis in range(dim):
        u = (x[axis, :] - float(basis.center[axis])) / float(basis.scale[axis])
        rows = [casadi.SX.zeros(1, size), casadi.SX.ones(1, size)]
        for a, b, c in basis.recurrence[axis].tolist():
            rows.append((a * u + b) * rows[-1] - c * rows[-2])
        factors.append(rows[1:])
    moments = []
    for degrees in basis.exponents.tolist():
        product = casadi.SX.ones(1, size)
        for axis, degree in enumerate(degrees):
            product = product * factors[axis][degree]
        moments.append(casadi.sum2(product) / size)
    particle = casadi.Function("particle", [symbols], [cost, casadi.vertcat(*moments)])
    everything = casadi.MX.sym("X", start.numel())
    costs, sums = particle.map(count)(casadi.reshape(everything, size * dim, count))

    class Judge(casadi.Callback):
        def get_n_in(self) -> int:
            return casadi.nlpsol_n_out()

        def get_sparsity_in(self, i: int) -> casadi.Sparsity:
            lengths = {"x": start.numel(), "lam_x": start.numel(), "f": 1, "p": 0, "lam_p": 0}
            return casadi.Sparsity.dense(lengths.get(casadi.nlpsol_out(i), len(moments)))

        def eval(self, arguments: list[casadi.DM]) -> list[int]:
            return [int(race.is_over(arguments[0].full()))]

    judge = Judge()
    judge.construct("judge", {})
    settings = {"hessian_approximation": hessian, "print_level": 0, "sb": "yes", "tol": 1e-10}
    program = {"x": everything, "f": casadi.sum2(costs), "g": casadi.sum2(sums)}
    options = {"ipopt": settings, "print_time": False, "iteration_callback": judge}
    solver = casadi.nlpsol("solver", "ipopt", program, options)
    target = count * problem.target.numpy()
    race.start()
    solver(x0=start.numpy().ravel(), lbg=target, ubg=target)


def cooper(
    problem: mcot.Problem, start: Tensor, race: Race, lr: float, penalty: float, plain: bool
) -> None:
    """Cooper's augmented Lagrangian with Adam, on plain PyTorch or on our kernels."""
    import cooper

    x, layer = torch.nn.Parameter(start.clone()), mcot.nn.Moments(problem.basis, plans=True)

    def moments() -> Tensor:
        return problem.basis(x.flatten(0, 1)).mean(0) if plain else layer(x)

    def cost() -> Tensor:
        total = (
            PLAIN_FORMS["shifts"](x, float(problem.cost.eps)) if plain else problem.cost(x).sum()
        )
        return total / len(x)

    class Transport(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.moments = cooper.Constraint(
                constraint_type=cooper.ConstraintType.EQUALITY,
                formulation_type=cooper.formulations.AugmentedLagrangian,
                multiplier=cooper.multipliers.DenseMultiplier(
                    problem.num_constraints, dtype=x.dtype
                ),
                penalty_coefficient=cooper.penalty_coefficients.DensePenaltyCoefficient(
                    torch.tensor(penalty, dtype=x.dtype)
                ),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            state = cooper.ConstraintState(violation=moments() - problem.target)
            return cooper.CMPState(cost(), {self.moments: state})

    transport = Transport()
    optimizer = cooper.optim.SimultaneousOptimizer(
        cmp=transport,
        primal_optimizers=torch.optim.Adam([x], lr),
        dual_optimizers=torch.optim.SGD(transport.dual_parameters(), penalty / 20, maximize=True),
    )
    race.start()
    while not race.is_over(x):
        for _ in range(10):
            optimizer.roll()
