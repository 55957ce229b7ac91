"""Train a generator whose every batch has exact moments, beside one with a penalty on them.

Both learn two tilted Gaussians by a sliced Wasserstein loss, from the same initial weights and the
same random draws. Run this file, then `tensorboard --logdir runs`.
"""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from torch_mcot import bases, marginals
from torch_mcot.nn import MomentProjection, Moments

LATENT_DIM = 8


def sliced_wasserstein(samples: Tensor, data: Tensor, num_directions: int = 64) -> Tensor:
    """The mean squared distance between two clouds `(P, d)`, sorted along random directions."""
    directions = nn.functional.normalize(torch.randn(num_directions, data.shape[1]), dim=1)
    first, second = ((directions @ cloud.T).sort().values for cloud in (samples, data))
    return (first - second).square().mean()


def train(method: str, options: argparse.Namespace) -> dict[str, float]:
    """Train by `"projection"` or `"penalty"`, and return scores on fresh batches."""
    torch.manual_seed(options.seed)
    marginal = marginals.preset("two-gaussians-3d")
    basis = bases.HyperbolicCross(marginal, options.degree)
    moments, projection = Moments(basis), MomentProjection(basis, marginal)
    width = options.width
    generator = nn.Sequential(
        nn.Linear(LATENT_DIM, width),
        nn.SiLU(),
        nn.Linear(width, width),
        nn.SiLU(),
        nn.Linear(width, marginal.dim),
    )
    if method == "projection":
        generator.append(projection)
    optimizer = torch.optim.Adam(generator.parameters(), lr=options.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)

    def draw() -> tuple[Tensor, Tensor]:
        samples = generator(torch.randn(options.batch_size, LATENT_DIM))
        distance = sliced_wasserstein(samples, marginal.sample(options.batch_size).float())
        return distance, moments(samples) - projection.target

    start = time.perf_counter()
    with SummaryWriter(options.logdir / method) as writer:
        for step in range(options.steps):
            distance, errors = draw()
            loss = distance
            if method == "penalty":
                loss = loss + options.penalty * errors.square().mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(generator.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            writer.add_scalar("sliced_wasserstein", distance.item(), step)
            writer.add_scalar("moment_error", errors.abs().max().item(), step)
    seconds = time.perf_counter() - start
    with torch.no_grad():
        distances, all_errors = map(torch.stack, zip(*(draw() for _ in range(10)), strict=True))
    return {
        "sliced_wasserstein": distances.mean().item(),
        "moment_error": all_errors.abs().max().item(),
        "seconds": seconds,
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch-size", type=int, default=512)
    parser.add_argument("--degree", type=int, default=6)
    parser.add_argument("--width", type=int, default=64)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--penalty", type=float, default=0.1, help="weight of the squared errors")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logdir", type=Path, default=Path("runs/generator"))
    options = parser.parse_args(argv)
    for method in ("projection", "penalty"):
        scores = train(method, options)
        print(f"{method}:", ", ".join(f"{name} {value:.3g}" for name, value in scores.items()))


if __name__ == "__main__":
    main()
