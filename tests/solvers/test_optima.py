"""The solvers against closed forms, best known values and linear programming."""

import itertools
import math

import numpy as np
import pytest
import torch
from common import moment_error, preset_problem, randn, solve_briefly
from scipy.optimize import linprog

import torch_mcot as mcot
from torch_mcot._support import dispatch

EXACT = {"uniform-1d": 13.46003017, "cosine-1d": 13.20765573, "ripple-1d": 13.14862824}
BEST_KNOWN = {
    "uniform-1d": (13.3662, 13.4287, 13.4500),
    "cosine-1d": (13.12645, 13.1694, 13.1939),
    "ripple-1d": (12.9383, 13.0920, 13.13766),
}


@pytest.mark.parametrize("name", EXACT)
def test_one_dimension_rises_towards_the_exact_cost(name):
    study = mcot.convergence_study(
        mcot.marginals.preset(name), 5, mcot.costs.Coulomb(0.1), [10, 20, 40], 400
    )
    assert study.costs == sorted(study.costs) and study.costs[-1] < EXACT[name]
    assert study.costs == pytest.approx(BEST_KNOWN[name], rel=1e-4)
    assert [result.settings["start"] for result in study.results][1:] == ["given", "given"]
    assert f"{study.costs[1] - study.costs[0]:+.2e}" in str(study)


def test_langevin_rises_towards_the_exact_cost():
    law, costs = mcot.marginals.preset("uniform-1d"), []
    for degree in 10, 20, 40:
        problem = mcot.Problem(law, 5, mcot.bases.Legendre(degree), mcot.costs.Coulomb(0.1))
        costs.append(solve_briefly(problem, 400, method="langevin", steps=200).cost)
    assert costs == pytest.approx(BEST_KNOWN["uniform-1d"], rel=2e-4)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (2, 1 / (1e-3 + 2 * math.sqrt(3))),
        (4, 6 / (1e-3 + math.sqrt(8))),  # A regular tetrahedron.
        (10, 18.88063399),
        (12, 28.37257837),
    ],
)
def test_mean_and_covariance_reduce_to_one_cluster(size, expected):
    result = mcot.solve(preset_problem("gaussian-3d", size), 40)
    assert result.cost == pytest.approx(expected, rel=2e-5) and result.gap < 1e-4 * expected


def test_the_gap_exposes_a_local_minimum_and_the_search_leaves_it():
    problem = preset_problem("gaussian-3d", 12)
    stuck = solve_briefly(problem, 40, method="langevin", steps=400)
    excess = stuck.cost - 28.37257837
    assert excess > 0.01 and stuck.gap == pytest.approx(excess, rel=0.2)
    freed = mcot.solve(problem, 40, start=mcot.Start(positions=stuck.positions))
    assert freed.cost == pytest.approx(28.37257837, rel=2e-5)


@pytest.mark.parametrize(
    ("name", "degree", "best"), [("gaussian-3d", 6, 19.2384), ("two-gaussians-3d", 9, 13.0114)]
)
def test_three_dimensions_meet_the_best_known_cost(name, degree, best):
    problem = preset_problem(name, 10, degree)
    result = mcot.solve(problem)
    assert 0.999 * best < result.cost <= 1.0002 * best and moment_error(problem, result) < 1e-10
    assert result.cost == pytest.approx(float(problem.cost(result.positions).mean()), rel=1e-13)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize(("shift", "scale"), [(1000, 1), (0, 1000), (0, 0.001)])
def test_units_do_not_matter(shift, scale, weights):
    law = mcot.marginals.UniformBox(shift - scale, shift + scale)
    problem = mcot.Problem(
        law, 5, mcot.bases.HyperbolicCross(law, 10), mcot.costs.Coulomb(0.1 * scale)
    )
    result = mcot.solve(problem, 100, weights=weights)
    assert result.cost * scale == pytest.approx(13.3662, rel=2e-5) and result.residual < 1e-10


@pytest.mark.parametrize("method", ["auto", "langevin"])
@pytest.mark.parametrize(
    ("weights", "start", "allowed"),
    [
        ("squared", "gauss-newton", 1.001),
        ("exponential", "gauss-newton", 1.001),
        ("squared", "tchakaloff", 1.005),
    ],
)
def test_adaptive_weights(method, weights, start, allowed):
    problem, steps = preset_problem("cosine-1d", 5, 20), 150 if method == "langevin" else None
    result = solve_briefly(problem, 100, method=method, weights=weights, start=start, steps=steps)
    assert result.converged if method == "auto" else result.steps == steps
    assert 13.16 < result.cost <= allowed * 13.1694 and moment_error(problem, result) < 1e-10
    assert result.weights.min() >= 0 and result.weights.sum() == pytest.approx(1, abs=1e-12)


def test_light_particles_cannot_escape():
    ripple = mcot.solve(preset_problem("ripple-1d", 5, 20), 100, weights="squared")
    assert ripple.confinement_active and ripple.positions.abs().max() < 1.3
    ball = mcot.solve(preset_problem("ball-3d", 6, 7), 150, weights="squared")
    assert ball.residual < 1e-10 and ball.positions.norm(dim=2).max() < 3


def grid_optimum(problem, grid, bound):
    """The linear program over all sets of three grid points."""
    triples = grid[torch.tensor(list(itertools.combinations(range(len(grid)), 3))), None]
    rows = torch.cat([problem.basis(triples).mean(1).T, torch.ones(1, len(triples))])
    limits = {"A_ub": triples.pow(8).mean(1).T.numpy(), "b_ub": [bound]}
    target = [*problem.target.tolist(), 1]
    return linprog(
        problem.cost(triples).numpy(), A_eq=rows.numpy(), b_eq=target, method="highs", **limits
    )


@pytest.mark.parametrize("bound", [0.125, 0.15])
def test_a_linear_program_on_a_grid_agrees(bound):
    confinement = mcot.Confinement(lambda x: x[:, 0] ** 8, bound)
    problem = preset_problem("cosine-1d", 3, 4, confinement=confinement)
    result = mcot.solve(problem, 40, weights="squared", tolerance=1e-6)
    program = grid_optimum(problem, torch.linspace(-1.5, 1.5, 91).double(), bound)
    # The grid's error is of second order in its spacing of 1/30, and can only raise the cost.
    assert 0 <= program.fun - result.cost < 1.5e-3
    # Its multipliers are off in first order.
    np.testing.assert_allclose(result.multipliers, program.eqlin.marginals[:-1], atol=2 / 30)
    assert result.confinement_multiplier == pytest.approx(program.ineqlin.marginals[0], rel=0.2)


@pytest.mark.parametrize("method", ["auto", "langevin"])
@pytest.mark.parametrize(("bound", "active"), [(2.0, True), (50.0, False)])
def test_the_confinement_is_an_inequality(method, bound, active):
    # Two points with a mean square of at most `bound`, each held by a spring of energy x^2 / 108.
    law = mcot.marginals.Gaussian(0.0)
    springs = mcot.costs.CustomPair(
        lambda x, y: (1 / (x - y).abs() + (x * x + y * y) / 216)[..., 0]
    )
    confinement = mcot.Confinement(lambda x: x[:, 0] ** 2, bound)
    problem = mcot.Problem(law, 2, mcot.bases.Legendre(1), springs, confinement=confinement)
    result = mcot.solve(problem, 8, method=method, steps=400)
    half = math.sqrt(min(bound, 9))
    assert result.cost == pytest.approx(1 / (2 * half) + half**2 / 108, rel=1e-6)
    assert result.confinement_active == active
    assert result.confinement_multiplier == pytest.approx(1 / 108 - 1 / (4 * half**3), abs=1e-4)


def test_multipliers_are_the_derivative_by_the_target():
    law = mcot.marginals.preset("cosine-1d")
    problem = mcot.Problem(law, 4, mcot.bases.Legendre(6), mcot.costs.Coulomb(0.1))
    result, step = mcot.solve(problem, 60, tolerance=1e-6), 1e-4 * randn(6)
    options = {
        "tolerance": 1e-6,
        "start": mcot.Start(positions=result.positions),
        "search_rounds": 0,
    }
    up, down = (
        mcot.solve(problem.with_target(problem.target + s), 60, **options) for s in (step, -step)
    )
    assert (up.cost - down.cost) / 2 == pytest.approx(float(result.multipliers @ step), rel=1e-4)
    x = randn(2, 3, 1)
    torch.testing.assert_close(result.potential(x), problem.basis(x) @ result.multipliers)


def test_a_users_own_basis_and_cost_give_the_same_answer():
    law = mcot.marginals.preset("uniform-1d")
    basis = mcot.bases.Custom(lambda x: x ** torch.arange(1, 11), 1)
    cost = mcot.costs.CustomPair(lambda x, y: 1 / (0.1 + (x - y).norm(dim=-1)))
    assert mcot.solve(mcot.Problem(law, 5, basis, cost), 100).cost == pytest.approx(13.3662, 2e-5)


@pytest.mark.parametrize("weights", ["fixed", "squared"])
def test_a_cost_whose_gradient_vanishes_at_the_optimum(weights):
    law = mcot.marginals.Gaussian([0, 0])
    attraction = mcot.costs.CustomPair(lambda x, y: (x - y).square().sum(-1))
    result = mcot.solve(
        mcot.Problem(law, 3, mcot.bases.TotalDegree(law, 3), attraction), 60, weights=weights
    )
    assert result.cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_huge_pages_change_nothing(dtype, monkeypatch):
    problem = preset_problem("uniform-1d", 5, 10)
    expected = solve_briefly(problem, 100, steps=30, dtype=dtype)
    monkeypatch.setattr(dispatch, "_HUGE", 0)
    assert solve_briefly(problem, 100, steps=30, dtype=dtype).positions.equal(expected.positions)


def test_float32_and_the_plain_path():
    problem = preset_problem("uniform-1d", 5, 10)
    single = mcot.solve(problem, 100, dtype=torch.float32)
    assert single.positions.dtype is torch.float32
    assert single.cost == pytest.approx(13.3662, rel=2e-4)
    with mcot.plain_pytorch():
        assert mcot.solve(problem, 100).cost == pytest.approx(13.3662, rel=2e-5)


@pytest.mark.parametrize("method", ["auto", "langevin"])
@pytest.mark.parametrize(
    ("budget", "status"), [({"steps": 7}, "step limit"), ({"time_limit": 0}, "time limit")]
)
def test_a_solve_that_stops_short_warns_and_is_feasible(method, budget, status):
    problem = preset_problem("gaussian-3d", 6, 6)
    with pytest.warns(mcot.ConvergenceWarning, match=status):
        result = mcot.solve(problem, 401, method=method, **budget)
    assert (result.converged, result.status, result.steps) == (
        False,
        status,
        budget.get("steps", 0),
    )
    assert len(result.weights) == 401 and moment_error(problem, result) < 1e-10


@pytest.mark.parametrize("method", ["auto", "langevin"])
@pytest.mark.parametrize("cost", [mcot.costs.Logarithmic(), mcot.costs.Coulomb(0.1)])
def test_a_problem_without_a_minimum_is_not_called_converged(method, cost):
    problem = mcot.Problem(mcot.marginals.Gaussian(0.0), 2, mcot.bases.Legendre(1), cost)
    with pytest.warns(mcot.ConvergenceWarning):
        result = mcot.solve(problem, 8, method=method, steps=300 if method == "langevin" else None)
    assert not result.converged and math.isfinite(result.cost)


def test_a_cost_that_turns_nan_never_gives_nan():
    def fragile(x, y):
        distance = (x - y).norm(dim=-1)
        return 1 / (0.1 + distance) + 0 * (distance - 1e-3).sqrt() + 0 * (2.0 - distance).sqrt()

    law = mcot.marginals.UniformBox(-1, 1)
    problem = mcot.Problem(law, 2, mcot.bases.Legendre(1), mcot.costs.CustomPair(fragile))
    with pytest.warns(mcot.ConvergenceWarning, match="stalled"):
        assert math.isfinite(mcot.solve(problem, 8).cost)
    with pytest.raises(ValueError, match="cost became nan"):
        mcot.solve(problem, 8, method="langevin")
