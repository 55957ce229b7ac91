"""`couple` and `solve` beside POT and ott-jax, on barycenters of clouds in the plane."""

import argparse
import functools
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ot
import psutil
import torch
from measuring import apart, describe_machine, peak_gigabytes, seconds

import torch_mcot as mcot
from torch_mcot.marginals import Samples

Cloud = tuple[np.ndarray, np.ndarray]  # Points, and weights that sum to 1.
Verdict = Callable[[], tuple[float, str]]  # The cost and a remark, which are found off the clock.
Solver = Callable[[list[Cloud]], Callable[[], Verdict]]  # It sets up, and returns what is timed.

MOST_ENTRIES = 1e8  # Of a dense tensor. MMSinkhorn holds several.


def ellipses(path: str | None) -> list[Cloud]:
    """Ten images of two nested ellipses on 60 x 60 pixels, or the rows `image,x,y,weight`."""
    if path:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        images = [table[table[:, 0] == image] for image in np.unique(table[:, 0])]
        return [(image[:, 1:3], image[:, 3] / image[:, 3].sum()) for image in images]
    random, angles, clouds = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 1000), []
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for _ in range(10):
        radii, turn = random.uniform(11, 19, 2), random.uniform(0, np.pi)
        inner = circle * radii * random.uniform(0.25, 0.5, 2) + radii * random.uniform(-0.3, 0.3, 2)
        rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        curves = np.concatenate([circle * radii, inner]) @ rotation + random.uniform(20, 40, 2)
        pixels = np.unique(curves.round(), axis=0) / 60
        clouds.append((pixels, ot.unif(len(pixels))))
    return clouds


def gaussians(num_clouds: int, num_points: int) -> list[Cloud]:
    """Draws from Gaussians with random means and covariances."""
    random, clouds = np.random.default_rng(0), []
    for _ in range(num_clouds):
        points = random.normal(size=(num_points, 2)) @ (
            np.eye(2) + 0.4 * random.normal(size=(2, 2))
        )
        clouds.append((points + random.normal(size=2), ot.unif(num_points)))
    return clouds


def by_couple(clouds: list[Cloud], time_limit: float | None = None) -> Callable[[], Verdict]:
    def run(clouds: list[Cloud]) -> Verdict:
        laws = [Samples(*cloud) for cloud in clouds]
        found = mcot.couple(laws, mcot.costs.Barycenter(), time_limit=time_limit, progress=False)
        bound = f"at most {found.gap / found.cost:.0e} above" if found.gap_is_bound else "no bound"
        return lambda: (found.cost, "certified" if found.certified else bound)

    run(gaussians(4, 50))
    return functools.partial(run, clouds)


def by_moments(clouds: list[Cloud], degree: int, count: int) -> Callable[[], Verdict]:
    def run(clouds: list[Cloud]) -> Verdict:
        laws = [Samples(*cloud) for cloud in clouds]
        bases = [mcot.bases.TotalDegree(law, degree) for law in laws]
        result = mcot.solve(mcot.GeneralProblem(laws, bases, mcot.costs.Barycenter()), count)
        return lambda: (result.cost, result.status)

    run(gaussians(3, 50))
    return functools.partial(run, clouds)


def by_pot(clouds: list[Cloud], count: int) -> Callable[[], Verdict]:
    """Its cost is the mean squared Wasserstein distance from its barycenter to the clouds."""
    points, weights = map(list, zip(*clouds, strict=True))
    mean = np.mean([w @ x for x, w in clouds], 0)
    spread = np.mean([x.std(0) for x in points], 0)
    start = mean + spread * np.random.default_rng(0).normal(size=(count, 2))

    def run() -> Verdict:
        found = ot.lp.free_support_barycenter(points, weights, start)
        costs = (ot.emd2([], w, ot.dist(found, x), numItermax=10**9) for x, w in clouds)
        return lambda: (sum(costs) / len(clouds), "")

    return run


def by_ott(clouds: list[Cloud], fraction: float) -> Callable[[], Verdict]:
    """Its cost leaves out the entropy, whose weight is a `fraction` of the default."""
    import jax
    from ott.experimental import mmsinkhorn
    from ott.geometry import costs, epsilon_scheduler

    jax.config.update("jax_enable_x64", True)
    points, weights = (tuple(map(jax.numpy.asarray, each)) for each in zip(*clouds, strict=True))

    def solve(points: tuple, weights: tuple) -> mmsinkhorn.MMSinkhornOutput:
        spread = mmsinkhorn.cost_tensor(points, costs.SqEuclidean()).std()
        epsilon = fraction * epsilon_scheduler.DEFAULT_EPSILON_SCALE * spread
        return mmsinkhorn.MMSinkhorn()(points, weights, epsilon=epsilon)

    compiled = jax.jit(solve).lower(points, weights).compile()

    def run() -> Verdict:
        found = jax.block_until_ready(compiled(points, weights))
        remark = f"{found.n_iters} iterations" + ("" if found.converged else ", not converged")
        # Its cost is the sum over pairs, which is M^2 times the variance.
        return lambda: (float((found.tensor * found.cost_t).sum()) / len(clouds) ** 2, remark)

    return run


class Outcome(NamedTuple):
    seconds: float
    gigabytes: float
    cost: float
    remark: str


def measure(solver: Solver, clouds: list[Cloud]) -> Outcome:
    """The memory is the peak over what the process holds after the set-up."""
    warnings.simplefilter("ignore")
    run = solver(clouds)
    held, start = psutil.Process().memory_info().rss / 1e9, time.perf_counter()
    verdict = run()
    return Outcome(time.perf_counter() - start, peak_gigabytes() - held, *verdict())


def compare(
    name: str, clouds: list[Cloud], supports: list[int], fractions: list[float], is_large: bool
) -> None:
    solvers: dict[str, Solver] = {"couple": by_couple}
    if is_large:
        solvers["couple, time_limit=3"] = functools.partial(by_couple, time_limit=3)
    solvers["solve, degree 4"] = functools.partial(by_moments, degree=4, count=300)
    solvers |= {f"POT, {n:,} points": functools.partial(by_pot, count=n) for n in supports}
    entries = math.prod(float(len(points)) for points, _ in clouds)
    if entries <= MOST_ENTRIES:
        for each in fractions:
            solvers[f"MMSinkhorn, epsilon x {each:g}"] = functools.partial(by_ott, fraction=each)
    outcomes = {label: apart(measure, solver, clouds) for label, solver in solvers.items()}
    ours = outcomes["couple"]
    print(f"{name}: couple's cost is {ours.cost:.11g}, and errors are relative to it")
    for label, each in outcomes.items():
        print(
            f"  {label:<28}{each.seconds:7.2f} s {each.seconds / ours.seconds:8.3f} of couple's"
            f"{1e3 * each.gigabytes:7.0f} MB {each.cost / ours.cost - 1:+10.1e}  {each.remark}",
            flush=True,
        )
    if entries > MOST_ENTRIES:
        print(f"  MMSinkhorn would need tensors of {entries:.0e} entries")


def warm_loss() -> None:
    """Forward and backward on a batch whose points drift, as they do in training."""
    generator, cost = torch.Generator().manual_seed(0), mcot.costs.Barycenter()
    points = torch.randn(4, 4, 100, 2, generator=generator, requires_grad=True)
    kept, cold, warm = mcot.nn.CouplingLoss(cost), 0.0, 0.0
    kept(points.unbind())
    for _ in range(3):
        points.data += 0.003 * torch.randn(points.shape, generator=generator)
        cold += seconds(lambda: mcot.nn.CouplingLoss(cost)(points.unbind()).sum().backward())
        warm += seconds(lambda: kept(points.unbind()).sum().backward())
    print(
        f"CouplingLoss on 4 clouds of 100: {cold / 12:.2f} s an element cold, "
        f"and {cold / warm:.1f} times faster warm"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "ellipses", nargs="?", help="a CSV file of image,x,y,weight (default: draw ten images)"
    )
    path = parser.parse_args().ellipses
    multiprocessing.set_forkserver_preload(["ot", "torch", "numba"])
    describe_machine()
    compare("3 clouds of 100", gaussians(3, 100), [100, 400], [1, 0.1], False)
    compare("5 clouds of 30", gaussians(5, 30), [30, 150], [1], False)
    compare("10 images of ellipses", ellipses(path), [200, 1600], [], False)
    compare("10 clouds of 1,000", gaussians(10, 1000), [1000], [], True)
    compare("100 clouds of 100", gaussians(100, 100), [100, 400], [], True)
    warm_loss()


if __name__ == "__main__":
    main()
