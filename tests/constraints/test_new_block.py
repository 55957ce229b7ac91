"""A block that the library does not know works everywhere, with no edit but this file."""

import math

import pytest
import torch
import torch.distributed as dist
from common import solve_briefly

import torch_mcot as mcot
from torch_mcot.constraints.block import Block


class MeanSquaredDistance(Block):
    def evaluate(self, positions):
        return (positions[:, 0] - positions[:, 1]).square()


class Tethered(mcot.Problem):
    """Two charges with a standard Gaussian's mean and variance, which alone would put them at +-1.

    The cost is convex in the squared distance, so the best plan holds them `sqrt(limit)` apart.
    """

    def __init__(self, limit, is_inequality):
        law = mcot.marginals.Gaussian(0.0)
        super().__init__(law, 2, mcot.bases.MeanCovariance(law), mcot.costs.Coulomb(0.1))
        self.limit, self.is_inequality = limit, is_inequality

    def blocks(self, adaptive, device):
        limit = torch.tensor([self.limit], dtype=torch.float64, device=device)
        tether = MeanSquaredDistance("tether", limit, limit, is_inequality=self.is_inequality)
        return [tether, *super().blocks(adaptive, device)]


@pytest.mark.parametrize("method", ["auto", "langevin"])
@pytest.mark.parametrize("weights", ["fixed", "squared"])
@pytest.mark.parametrize(("limit", "is_inequality"), [(2.0, False), (2.0, True), (9.0, True)])
def test_both_methods_and_the_gap(method, weights, limit, is_inequality):
    result = mcot.solve(Tethered(limit, is_inequality), 20, method=method, weights=weights)
    assert result.cost == pytest.approx(1 / (0.1 + math.sqrt(min(limit, 4))), rel=1e-6)
    assert result.gap < 1e-4


@pytest.mark.parametrize("method", ["auto", "langevin"])
def test_checkpoints(method, tmp_path):
    problem, options = Tethered(2.0, True), {"method": method, "checkpoint": tmp_path / "state"}
    solve_briefly(problem, 20, steps=5, **options)
    resumed = solve_briefly(problem, 20, steps=40, **options)
    assert resumed.positions.equal(solve_briefly(problem, 20, method=method, steps=40).positions)
    with pytest.raises(ValueError, match="its constraint 'tether' differs"):
        mcot.solve(Tethered(2.1, True), 20, **options)


def rank_of_two(rank, folder):
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=2)
    for method in "auto", "langevin":
        options = {"method": method, "weights": "squared", "process_group": dist.group.WORLD}
        mcot.solve(Tethered(2.0, True), 21, **options).save(folder / f"{method}-{rank}")
    dist.destroy_process_group()


def test_two_ranks(tmp_path, loopback):
    torch.multiprocessing.start_processes(rank_of_two, (tmp_path,), 2, start_method="fork")
    costs = [mcot.Result.load(path).cost for path in tmp_path.glob("*-[01]")]
    assert costs == pytest.approx([1 / (0.1 + math.sqrt(2))] * 4, rel=1e-6)
