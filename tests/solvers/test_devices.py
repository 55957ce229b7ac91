"""On the meta device, which stands in for a GPU, no operation may touch a tensor on the CPU."""

import pytest
import torch
from common import general_problem, preset_problem, solve_briefly
from elsewhere import DEVICE, elsewhere
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_mcot as mcot
from torch_mcot.constraints.weights import weight_function
from torch_mcot.manifold.linear import MultiplierSystem
from torch_mcot.solvers.objective import PlanObjective


class Strays(TorchDispatchMode):
    """Records operations that mix devices. As on a GPU, copies and CPU scalars are allowed."""

    def __init__(self):
        super().__init__()
        self.found, self.count = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        self.count += any(t.is_meta for t in tensors)
        if len({t.device for t in tensors if t.ndim}) > 1 and "copy" not in str(function):
            self.found.append(function)
        return function(*args, **kwargs or {})


def test_the_check_catches_a_stray_tensor():
    with Strays() as strays:
        torch.ones(2, device="meta")[torch.tensor([0])]
    assert strays.found


@pytest.mark.parametrize("weights", ["fixed", "exponential"])
@pytest.mark.parametrize("multipoles", [False, True])
def test_the_pytorch_path_stays_on_the_device(weights, multipoles):
    problem = preset_problem("gaussian-3d", 3, 3, confinement=mcot.Confinement())
    if multipoles:
        law = mcot.marginals.Samples(problem.marginal.sample(99, torch.Generator().manual_seed(0)))
        basis = mcot.bases.Multipoles([[0, 0, 0]] * 2, [1, 1], [0, 2], [1, 2])
        problem = mcot.Problem(law, 3, basis, mcot.costs.Riesz(2), confinement=mcot.Confinement())
    plan = mcot.ParticlePlan(problem, 12, weights=weights).to("meta")
    problem.to("meta")
    assert all(t.is_meta for t in [*problem.buffers(), *plan.parameters()])
    with Strays() as strays:
        plan().backward()
        constraint = problem.constraint(12, weight_function(weights))
        objective = PlanObjective(problem.cost, constraint, 1.0)
        point = torch.cat([p.detach().flatten() for p in plan.parameters()])
        cost, gradient, residual = objective.measure(point)
        change = MultiplierSystem(constraint.gram(point, point, gradient), 1).solve(residual)
        outputs = [
            plan.positions.grad,
            plan.constraint(),
            cost,
            constraint.pull(point, change),
            constraint.bordered_gram(point, point, gradient),
            constraint.violation(residual, change),
            *objective.curvature(constraint.layout.positions(point), change),
        ]
    assert all(output.is_meta for output in outputs) and strays.count > 100
    assert not strays.found


@pytest.mark.parametrize(("method", "weights"), [("auto", "fixed"), ("langevin", "squared")])
def test_a_whole_solve_stays_on_its_device(method, weights, tmp_path):
    problem = preset_problem("cosine-1d", 3, 4)
    options = {"method": method, "weights": weights, "steps": 14}
    with elsewhere():
        with pytest.raises(RuntimeError, match="mixes devices"):
            torch.ones(2, device=DEVICE) + torch.ones(2)
        options |= {"device": DEVICE, "checkpoint": tmp_path / "state"}
        solve_briefly(problem, 12, **options | {"steps": 11})
        result = solve_briefly(problem, 12, **options)
        assert result.positions.device == result.multipliers.device == DEVICE
        result.save(tmp_path / "plan")
    on_cpu = solve_briefly(problem, 12, method=method, weights=weights, steps=14)
    assert mcot.Result.load(tmp_path / "plan").cost == pytest.approx(on_cpu.cost, rel=1e-4)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_exchanges_and_newton_steps_stay_on_the_device(weights, monkeypatch):
    monkeypatch.setattr("torch_mcot.solvers.auto.newton.relative_step_time", lambda objective: 0.0)
    problem = preset_problem("gaussian-3d", 2)
    with elsewhere():
        result = mcot.solve(problem, 12, weights=weights, tolerance=1e-9, device=DEVICE)
    assert result.cost == pytest.approx(1 / (1e-3 + 2 * 3**0.5), rel=1e-10)


@pytest.mark.parametrize(("method", "weights"), [("auto", "squared"), ("langevin", "fixed")])
def test_a_general_problem_stays_on_the_device(method, weights, monkeypatch):
    monkeypatch.setattr("torch_mcot.constraints.products._FEWEST_SPARSE", 1)
    laws = [mcot.marginals.UniformBox(-width, width) for width in (1, 2, 3)]
    bound = mcot.constraints.Expectation(lambda x: x.prod(1)[:, 0], at_least=0.1)
    constraints = [mcot.constraints.Martingale(1), bound]
    problem = general_problem(laws, 3, lambda x: x.diff(dim=1).abs().sum((1, 2)), constraints)
    options = {"method": method, "weights": weights, "steps": 8, "search_rounds": 0}
    with elsewhere():
        result = solve_briefly(problem, 20, device=DEVICE, **options)
        assert result.positions.device == result.constraint_multipliers[0].device == DEVICE
    assert result.cost == pytest.approx(solve_briefly(problem, 20, **options).cost, rel=1e-4)
