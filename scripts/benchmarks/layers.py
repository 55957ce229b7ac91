"""Time the layers as a training loop uses them: on batches, on many features, and call after call.

Run `python scripts/benchmarks/layers.py`. Each ratio is of two things timed in turns.
"""

import argparse
import functools
import statistics

import torch
from measuring import describe_machine, least_seconds, seconds
from projection import both_passes
from torch import Tensor

from torch_mcot import bases, costs, marginals
from torch_mcot.nn import MCOTLoss, MomentProjection, Moments

CLOUDS, POINTS = 64, 100
FEATURE_POINTS = 512
MINIBATCH = 256
LOSSES = [  # The law, the degree, M and K.
    ("cosine-1d", 6, 3, 100),
    ("gaussian-3d", 4, 4, 200),
    ("two-gaussians-3d", 4, 3, 300),
    ("two-gaussians-3d", 6, 5, 300),
    ("gaussian-3d", 6, 10, 300),
]


def batches(repeats: int) -> None:
    """Many small clouds against one of all their points, forward and backward."""
    for name in ("gaussian-3d", "two-gaussians-3d"):
        law = marginals.preset(name)
        for basis in [bases.MeanCovariance(law), *(bases.HyperbolicCross(law, n) for n in (4, 6))]:
            layer, totals = MomentProjection(basis, law), torch.zeros(2)
            for seed in range(3):
                x = law.sample(CLOUDS * POINTS, torch.Generator().manual_seed(seed))
                shapes = {"many": x.view(CLOUDS, POINTS, -1), "one": x}
                calls = {k: functools.partial(both_passes, layer, v) for k, v in shapes.items()}
                totals += torch.tensor([*least_seconds(calls, repeats, calls=2).values()]) / 3
            many, one = (1e3 * totals).tolist()
            print(
                f"{name}, N = {basis.num_functions}: {CLOUDS} clouds of {POINTS} take {many:.1f} "
                f"ms, {many / one:.1f} times the {one:.1f} ms of one"
            )


def by_hand(x: Tensor) -> Tensor:
    """ZCA whitening, as one would write it."""
    centred = x - x.mean(0)
    values, vectors = torch.linalg.eigh(centred.T @ centred / len(x))
    return centred @ ((vectors * values.rsqrt()) @ vectors.T)


def whitening(dimensions: list[int], repeats: int) -> None:
    """The layer against `by_hand`, which computes in the dtype of its input."""
    for dim in dimensions:
        layer = MomentProjection(bases.MeanCovariance(dim), marginals.Gaussian(torch.zeros(dim)))
        generator = torch.Generator().manual_seed(0)
        features = torch.randn(FEATURE_POINTS, dim, generator=generator, dtype=torch.float64)
        features = features * torch.linspace(0.5, 2, dim) + 1
        pairs = zip(both_passes(layer, features), both_passes(by_hand, features), strict=True)
        errors = [float((ours - theirs).abs().max()) for ours, theirs in pairs]
        print(f"{dim} features: values agree to {errors[0]:.0e}, and gradients to {errors[1]:.0e}")
        for x in (features, features.float()):
            for passes, run in (("both passes", both_passes), ("forward", lambda f, x: f(x))):
                calls = {
                    str(i): functools.partial(run, f, x) for i, f in enumerate([layer, by_hand])
                }
                ours, theirs = (1e3 * each for each in least_seconds(calls, 4 * repeats).values())
                print(
                    f"  {x.dtype}, {passes}: {ours:.2f} ms, {ours / theirs:.1f} times the "
                    f"{theirs:.2f} ms by hand"
                )


def warm_calls(name: str, degree: int, size: int, particles: int, calls: int) -> None:
    """One `MCOTLoss` on a run of minibatches, against a new one for each."""
    law, generator = marginals.preset(name), torch.Generator().manual_seed(0)
    basis = bases.HyperbolicCross(law, degree)
    build = functools.partial(MCOTLoss, basis, costs.Coulomb(0.1), size, particles)
    first, *targets = Moments(basis)(
        law.sample((calls + 1) * MINIBATCH, generator).view(calls + 1, MINIBATCH, -1)
    )
    spare = build()
    for target in first, targets[0]:  # A warm call has kernels of its own to compile or load.
        spare(target)
    kept, times, excess = build(), [], []
    kept(first)
    for target in targets:
        layers = kept, build()
        times.append([seconds(functools.partial(layer, target)) for layer in layers])
        excess.append(layers[0].results[0].cost / layers[1].results[0].cost - 1)
    warm, cold = (1e3 * statistics.mean(column) for column in zip(*times, strict=True))
    print(
        f"{name}, N = {basis.num_functions}, M = {size}, K = {particles}: a warm call takes "
        f"{warm:.0f} ms, and a cold one {cold / warm:.1f} times that; the warm cost differs by "
        f"{statistics.mean(excess):+.1e} of the cold on average, {max(excess):+.1e} at most"
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, nargs="*", default=[48, 256])
    parser.add_argument("--calls", type=int, default=32, help="minibatches for each MCOTLoss")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(argv)
    describe_machine()
    batches(options.repeats)
    whitening(options.dimensions, options.repeats)
    for problem in LOSSES:
        warm_calls(*problem, options.calls)


if __name__ == "__main__":
    main()
