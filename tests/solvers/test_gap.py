"""The gap, and the search behind it."""

import pytest
import torch
from common import preset_problem, solve_briefly

import torch_mcot as mcot
from torch_mcot.running import work


@pytest.mark.parametrize(
    ("name", "size", "degree", "count"),
    [("uniform-1d", 5, 20, 100), ("ripple-1d", 5, 10, 40), ("gaussian-3d", 10, 6, 150)],
)
def test_with_fixed_weights_it_is_about_what_free_weights_gain(name, size, degree, count):
    problem = preset_problem(name, size, degree)
    fixed, free = mcot.solve(problem, count), mcot.solve(problem, 150, weights="squared")
    assert (fixed.cost - free.cost) / 3 < fixed.gap < 6 * (fixed.cost - free.cost)


@pytest.mark.parametrize("seed", range(6))
def test_every_seed_finds_the_light_particle_on_each_axis(seed):
    result = mcot.solve(preset_problem("gaussian-3d", 4, 4), 101, weights="squared", seed=seed)
    assert result.cost == pytest.approx(2.13267, rel=2e-5) and result.gap < 2e-4


def test_it_exposes_a_missing_light_particle():
    problem = preset_problem("gaussian-3d", 4, 4)
    options = {"weights": "squared", "search_rounds": 0}
    results = (mcot.solve(problem, 101, seed=seed, **options) for seed in range(20))
    stuck = next(result for result in results if result.cost > 2.13267 + 1e-3)
    start = mcot.Start(positions=stuck.positions, weights=stuck.weights)
    judged = solve_briefly(problem, 101, weights="squared", start=start, steps=0)
    assert judged.gap > (stuck.cost - 2.13267) / 4


def test_all_particles_are_optimised_even_where_searching_is_too_dear(monkeypatch):
    monkeypatch.setattr(work, "EXCHANGES", 0)
    result = mcot.solve(preset_problem("gaussian-3d", 6, 3), 600)
    assert torch.pdist(result.positions.flatten(1)).min() > 0
