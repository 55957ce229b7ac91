"""Problems with a law for each slot: errors against known optima, and growth with M."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from measuring import apart, describe_machine, peak_gigabytes
from torch import Tensor

import torch_mcot as mcot
from torch_mcot.constraints import Martingale
from torch_mcot.marginals import Gaussian, GaussianMixture, Marginal, UniformBox

Case = tuple[str, list[Marginal], Callable[[Tensor], Tensor], int, float, list[Any]]


def build(laws: list[Marginal], degree: int, cost: Any, *more: Any) -> mcot.GeneralProblem:
    return mcot.GeneralProblem(laws, lambda law: mcot.bases.TotalDegree(law, degree), cost, more)


def gaussians(count: int, dim: int) -> tuple[list[Marginal], float]:
    """Random laws, and the cost of their barycenter by Agueh and Carlier's fixed point."""

    def root(matrices: Tensor) -> Tensor:
        values, axes = torch.linalg.eigh(matrices)
        return axes * values.sqrt()[..., None, :] @ axes.mT

    draws = torch.from_numpy(np.random.default_rng(0).normal(size=(count, dim + 1, dim)))
    means, covariances = draws[:, 0], draws[:, 1:] @ draws[:, 1:].mT / dim + 0.2 * torch.eye(dim)
    middle = covariances.mean(0)
    for _ in range(300):
        middle = root(root(middle) @ covariances @ root(middle)).mean(0)
    cost = means.var(0, correction=0).sum() + (covariances.mean(0) - middle).trace()
    return list(map(Gaussian, means, covariances)), float(cost)


def action(x: Tensor) -> Tensor:
    return x.diff(dim=1).square().sum((1, 2)) + (x[:, -1, 0] - 1 + x[:, 0, 0]) ** 2


def move(sign: float, power: float) -> Callable[[Tensor], Tensor]:
    return lambda x: sign * x.diff(dim=1).abs().flatten() ** power


def cases() -> Iterator[Case]:
    """A name, the laws, the cost, the degree, the optimum and further constraints."""
    unit, barycenter = UniformBox(0, 1), mcot.costs.Barycenter()
    for count, dim in (3, 2), (100, 3):
        laws, least = gaussians(count, dim)
        yield f"Barycenter of {count} Gaussians in {dim}D", laws, barycenter, 2, least, []
    laws = [unit, GaussianMixture([[-0.6], [0.6]], [[0.5]]), Gaussian(1.0, 0.25)]
    levels = (torch.arange(10**6).double() + 0.5) / 10**6
    least = float(
        barycenter(torch.stack([law.quantile(levels) for law in laws], 1)[..., None]).mean()
    )
    yield "Barycenter of three laws on the line", laws, barycenter, 16, least, []
    for size in 6, 16:
        least = size * math.sin(math.pi / 2 / size) ** 2 / 3
        yield f"Euler flow, {size} slots", [unit] * size, action, 16, least, []
    for size, degree, least in (3, 48, 0.054802), (5, 64, 0.0068604):
        name = f"Least mean product of {size} uniforms"
        yield name, [unit] * size, lambda x: x.prod(1)[:, 0], degree, least, []
    laws = [Gaussian(0.0, variance) for variance in (9.0, 1.0, 1.0)]
    yield "Least variance of a sum of Gaussians", laws, lambda x: x.sum((1, 2)) ** 2, 4, 1, []
    laws = [UniformBox(-1, 1), UniformBox(-2, 2)]
    yield "Martingale, least mean move^2.3", laws, move(1, 2.3), 8, 1, [Martingale(8)]
    yield "Martingale, largest mean move", laws, move(-1, 1), 8, -1, [Martingale(8)]
    yield "Martingale, least mean move", laws, move(1, 1), 24, 0.5931, [Martingale(24)]


def optima() -> None:
    for name, laws, cost, degree, least, more in cases():
        result = mcot.solve(build(laws, degree, cost, *more), 300, weights="squared")
        print(
            f"{name}, degree {degree}: {result.cost:.7g} against {least:.7g}, relative error "
            f"{(result.cost - least) / abs(least):.0e}, {result.status}, {result.seconds:.1f} s"
        )


def per_step(size: int, method: str, weights: str, count: int = 4000) -> None:
    """Steps on all `count` particles, from a given start so that none are taken on fewer."""
    laws, options = gaussians(size, 3)[0], {"method": method, "weights": weights}
    problem = build(laws, 3, mcot.costs.Barycenter())
    start = mcot.Start(positions=torch.stack([law.sample(count) for law in laws], dim=1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcot.ConvergenceWarning)
        mcot.solve(build(laws[:10], 3, mcot.costs.Barycenter()), 300, steps=5, **options)
        before = peak_gigabytes()
        result = mcot.solve(problem, count, start=start, steps=30, search_rounds=0, **options)
    times, memory = np.diff(result.history["seconds"]), peak_gigabytes() - before
    print(
        f"{method}, {weights} weights, M = {size:3}: {1e3 * times.mean():6.1f} ms a step, "
        f"{memory:.2f} GB; for each slot {1e3 * times.mean() / size:.2f} ms and "
        f"{1e3 * memory / size:.1f} MB"
    )


def main() -> None:
    describe_machine()
    apart(optima)
    for method, weights in ("auto", "fixed"), ("auto", "squared"), ("langevin", "fixed"):
        for size in 10, 30, 100:
            apart(per_step, size, method, weights)


if __name__ == "__main__":
    main()
