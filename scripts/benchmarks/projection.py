"""Time `MomentProjection` against autograd through unrolled Newton iterations, and as P grows.

Run `python scripts/benchmarks/projection.py`. Every figure is for one forward and backward pass in
float64, with the degree-6 hyperbolic cross in 3D (N = 27).
"""

import argparse
import functools
import itertools
from collections.abc import Callable

import torch
from measuring import apart, least_seconds, peak_gigabytes
from torch import Tensor

from torch_mcot import bases, marginals
from torch_mcot.nn import MomentProjection, Moments

MARGINAL = marginals.preset("gaussian-3d")
BASIS = bases.HyperbolicCross(MARGINAL, degree=6)
ACCURACY = 1e-6  # What is asked of the unrolled values and gradients, relative.

Layer = Callable[[Tensor], Tensor]


class Unrolled:
    """Newton's method on the optimality conditions, in differentiable operations.

    It has every advantage that plain PyTorch allows: analytic derivatives that skip the zero
    entries, 3 x 3 inverses by cofactors, and no line search or test of convergence.

    Args:
        curved: Whether to use the curvature. Without it, steps are cheaper but more are needed.
    """

    def __init__(self, target: Tensor, iterations: int, curved: bool) -> None:
        self.target, self.iterations, self.curved = target, iterations, curved

    def _tables(self, y: Tensor) -> list[list[list[Tensor]]]:
        """The one-dimensional polynomials, by axis, order of derivative and degree."""
        tables = []
        for row, center, scale, steps in zip(
            y, BASIS.center.tolist(), BASIS.scale.tolist(), BASIS.recurrence.tolist(), strict=True
        ):
            u = (row - center) / scale
            values = [torch.zeros_like(u), torch.ones_like(u)]
            for a, b, c in steps:
                values.append(torch.add((a * u + b) * values[-1], values[-2], alpha=-c))
            # The derivative of a Hermite polynomial is a multiple of the one before.
            orders = [values[1:]]
            for _ in range(1 + self.curved):
                lower = enumerate(orders[-1][:-1], 1)
                orders.append([values[0], *(n**0.5 / scale * each for n, each in lower)])
            tables.append(orders)
        return tables

    @staticmethod
    def _derivatives(tables: list[list[list[Tensor]]], *axes: int) -> list[Tensor | None]:
        """Each test function differentiated along `axes`, or None where that is zero."""
        rows: list[Tensor | None] = []
        for degrees in BASIS.exponents.tolist():
            factors = [tables[j][axes.count(j)][n] for j, n in enumerate(degrees) if n]
            vanishes = any(degrees[j] < axes.count(j) for j in axes)
            rows.append(None if vanishes else functools.reduce(torch.mul, factors))
        return rows

    def _inverse_blocks(self, tables: list[list[list[Tensor]]], multipliers: Tensor) -> Tensor:
        entries = {}
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            rows = self._derivatives(tables, i, j)
            used = [n for n, row in enumerate(rows) if row is not None]
            hessian = multipliers[used] @ torch.stack([row for row in rows if row is not None])
            entries[i, j] = entries[j, i] = float(i == j) - hessian
        minors = [
            entries[(i + 1) % 3, (j + 1) % 3] * entries[(i + 2) % 3, (j + 2) % 3]
            - entries[(i + 1) % 3, (j + 2) % 3] * entries[(i + 2) % 3, (j + 1) % 3]
            for i, j in itertools.product(range(3), repeat=2)
        ]
        determinant = sum(entries[0, j] * minors[j] for j in range(3))
        return torch.stack(minors).view(3, 3, -1) / determinant

    def __call__(self, points: Tensor) -> Tensor:
        x = y = points.T.contiguous()
        multipliers, zero = torch.zeros_like(self.target), torch.zeros_like(x[0])
        for iteration in range(self.iterations):
            tables = self._tables(y)
            sums = torch.stack([row.sum() for row in self._derivatives(tables) if row is not None])
            rows = zip(*(self._derivatives(tables, j) for j in range(3)), strict=True)
            jacobian = torch.stack([zero if e is None else e for row in rows for e in row])
            bent = jacobian = jacobian.view(len(sums), -1)
            force = (x - y).flatten() + multipliers @ jacobian
            free = force
            if self.curved and iteration:
                inverse = self._inverse_blocks(tables, multipliers)
                columns = jacobian.view(len(sums), 3, 1, -1).unbind(1)
                bent = functools.reduce(torch.add, map(torch.mul, inverse, columns)).flatten(1)
                free = (inverse * force.view(3, -1)).sum(1).flatten()
            excess = sums - len(points) * self.target + jacobian @ free
            change = -torch.linalg.solve(jacobian @ bent.T, excess)
            y, multipliers = y + (free + change @ bent).view(3, -1), multipliers + change
        return y.T


def cloud(size: int, seed: int = 0) -> Tensor:
    """A sample of the marginal: near enough to its moments for undamped Newton steps."""
    return MARGINAL.sample(size, torch.Generator().manual_seed(seed))


def both_passes(layer: Layer, x: Tensor) -> tuple[Tensor, Tensor]:
    """The output, and the gradient of a loss on it."""
    x = x.detach().requires_grad_()
    y = layer(x)
    return y.detach(), torch.autograd.grad(y.sin().sum(), x)[0]


def best_seconds(layers: list[Layer], x: Tensor, repeats: int) -> list[float]:
    """The least time of each layer, taking turns."""
    passes = {str(i): functools.partial(both_passes, layer, x) for i, layer in enumerate(layers)}
    return list(least_seconds(passes, repeats, calls=1).values())


def tuned_peers(layer: MomentProjection, x: Tensor) -> list[Unrolled]:
    """Each unrolled method that converges, with the fewest iterations that reach `ACCURACY`."""
    assert layer.target is not None
    exact, peers = both_passes(layer, x), []
    for curved in (True, False):
        for iterations in (*range(1, 17), 20, 25, 30, 40):
            peer = Unrolled(layer.target, iterations, curved)
            pairs = zip(both_passes(peer, x), exact, strict=True)
            if all(found.dist(truth) <= ACCURACY * truth.norm() for found, truth in pairs):
                peers.append(peer)
                break
    return peers


def compare(size: int, seeds: int, repeats: int) -> None:
    """Print the layer's time beside that of each tuned peer, on several clouds."""
    layer = MomentProjection(BASIS, MARGINAL)
    totals = []
    for seed in range(seeds):
        x = cloud(size, seed)
        peers = tuned_peers(layer, x)
        ours, *others = best_seconds([layer, *peers], x, repeats)
        print(f"P = {size:,}, cloud {seed}: implicit {1e3 * ours:.1f} ms")
        for peer, seconds in zip(peers, others, strict=True):
            name = "Newton" if peer.curved else "Gauss-Newton"
            print(
                f"  {peer.iterations} unrolled {name} steps: {1e3 * seconds:.1f} ms, "
                f"{seconds / ours:.1f} times as long"
            )
        if peers:
            totals.append((ours, min(others)))
        else:
            print("  no unrolled method converged")
    if totals:
        ours, fastest = map(sum, zip(*totals, strict=True))
        print(f"In all, the faster peer on each cloud takes {fastest / ours:.1f} times as long")


def cost(name: str, size: int, repeats: int) -> tuple[float, float]:
    """The seconds and the added peak megabytes of a layer. Call it in a fresh process."""
    layer = Moments(BASIS) if name == "Moments" else MomentProjection(BASIS, MARGINAL)
    both_passes(layer, cloud(100))
    before = peak_gigabytes()
    return best_seconds([layer], cloud(size), repeats)[0], 1e3 * (peak_gigabytes() - before)


def scale(sizes: list[int], repeats: int) -> None:
    """Print time and memory per point, which stay level if the cost is linear."""
    for name, size in itertools.product(("MomentProjection", "Moments"), sizes):
        seconds, megabytes = apart(cost, name, size, repeats)
        print(
            f"{name}, P = {size:>9,}: {1e3 * seconds:7.1f} ms, {megabytes:4.0f} MB; per point "
            f"{1e6 * seconds / size:.2f} us, {1e6 * megabytes / size:.0f} bytes"
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000, help="P of the comparison")
    parser.add_argument("--sizes", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--clouds", type=int, default=6)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args(argv)
    print(f"N = {BASIS.num_functions}, threads: {torch.get_num_threads()}")
    compare(options.points, options.clouds, options.repeats)
    scale(options.sizes, options.repeats)


if __name__ == "__main__":
    main()
