"""Learn features of handwritten digits without labels, and keep them from collapsing.

A network learns to give two distorted views of an image the same features. A constant would do
that best, so something must keep the features apart. Runs from the same weights and draws,
all under bfloat16 autocast, compare a projection onto zero mean and unit covariance, a penalty on
the same moments, and nothing. Labels serve only to score the features on images that were held out.

The images are scikit-learn's copy of E. Alpaydin and C. Kaynak's "Optical Recognition of
Handwritten Digits". Run this file, then `tensorboard --logdir runs`.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from torch_mcot import bases, marginals
from torch_mcot.nn import MomentProjection, Moments

SIDE = 8


def distorted(images: Tensor) -> Tensor:
    """`images (B, 64)`, each a little turned, stretched and shifted, and with noise."""
    maps = torch.eye(2, 3) + 0.1 * torch.randn(len(images), 2, 3)
    squares = images.view(-1, 1, SIDE, SIDE)
    grid = nn.functional.affine_grid(maps, list(squares.shape), align_corners=False)
    moved = nn.functional.grid_sample(squares, grid, align_corners=False).flatten(1)
    return moved + 0.1 * torch.randn_like(moved)


def train(
    method: str, penalty: float, images: Tensor, options: argparse.Namespace, writer: SummaryWriter
) -> nn.Module:
    """An encoder, trained by the `method` "projection", "penalty" or "none"."""
    dim, width = options.features, options.width
    encoder = nn.Sequential(
        nn.Linear(SIDE**2, width),
        nn.ReLU(),
        nn.Linear(width, width),
        nn.ReLU(),
        nn.Linear(width, dim),
    )
    basis = bases.MeanCovariance(dim)
    moments = Moments(basis)
    projection = MomentProjection(basis, marginals.Gaussian(torch.zeros(dim)))
    optimizer = torch.optim.Adam(encoder.parameters(), lr=options.lr)
    for step in range(options.steps):
        batch = images[torch.randperm(len(images))[: options.batch_size]]
        views = torch.stack([distorted(batch), distorted(batch)])
        with torch.autocast("cpu", dtype=torch.bfloat16):
            features = encoder(views)  # Two clouds, which are projected separately.
            features = projection(features) if method == "projection" else features.float()
            loss = distance = (features[0] - features[1]).square().mean()
            if method == "penalty":
                errors = moments(features) - projection.target
                loss = loss + penalty * errors.square().sum(1).mean() / dim
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        writer.add_scalar("distance_between_views", distance.item(), step)
        writer.add_scalar("spread", features.std(1).mean().item(), step)
    return encoder


def scores(seen: Tensor, unseen: Tensor, labels: list[Tensor]) -> dict[str, float]:
    """Of the features of the training images and of the others, with the `labels` of both."""
    mean, spread = seen.mean(0), seen.std(0)
    values = torch.linalg.svdvals(unseen - unseen.mean(0)).square()
    found = {
        "spread": spread.mean().item(),
        "rank": torch.special.entr(values / values.sum()).sum().exp().item(),
    }
    # Small features are not held against a method: all are brought to one scale.
    seen, unseen = (((each - mean) / spread.mean()).numpy() for each in (seen, unseen))
    judges = {"linear": LogisticRegression(max_iter=1000), "neighbours": KNeighborsClassifier()}
    for name, judge in judges.items():
        found[name] = 100 * judge.fit(seen, labels[0]).score(unseen, labels[1])
    return found


def main(argv: list[str] | None = None) -> dict[str, dict[str, float]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=600, help="of each run")
    parser.add_argument("--batch-size", type=int, default=256, help="images in a step")
    parser.add_argument("--features", type=int, default=16, help="outputs of the encoder")
    parser.add_argument("--width", type=int, default=128, help="of its hidden layers")
    parser.add_argument("--lr", type=float, default=3e-3, help="Adam's learning rate")
    parser.add_argument(
        "--penalties", type=float, nargs="+", default=[0.1, 0.3, 1, 3], help="a run for each weight"
    )
    parser.add_argument("--seeds", type=int, default=3, help="runs to average over")
    parser.add_argument("--logdir", type=Path, default=Path("runs/digits"), help="for TensorBoard")
    options = parser.parse_args(argv)
    pixels, digits = load_digits(return_X_y=True)
    parts = train_test_split(pixels / 16, digits, test_size=0.3, random_state=0, stratify=digits)
    seen, unseen, *labels = (torch.tensor(each, dtype=torch.float32) for each in parts)
    runs = {"projection": 0, **{f"penalty {each:g}": each for each in options.penalties}, "none": 0}
    table = {}
    print("Means over the seeds, and their standard deviations. Accuracies are in percent.")
    for name, penalty in runs.items():
        rows = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            start = time.perf_counter()
            with SummaryWriter(options.logdir / name.replace(" ", "-") / str(seed)) as writer:
                encoder = train(name.split()[0], penalty, seen, options, writer)
            seconds = time.perf_counter() - start
            with torch.no_grad():
                rows.append(scores(encoder(seen), encoder(unseen), labels) | {"seconds": seconds})
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        table[name] = {key: statistics.mean(each) for key, each in columns.items()}
        cells = (
            f"{k} {table[name][k]:.3g} ({statistics.pstdev(v):.1g})" for k, v in columns.items()
        )
        print(f"{name}:", ", ".join(cells), flush=True)
    return table


if __name__ == "__main__":
    main()
